"""Runs the examples in the README and in docs/: a page's in order, in an empty folder of its own.

A word after a code block's language says what to do with it. Other blocks are left alone.

    ```sh run            Each command must succeed.
    ```python run        The page's Python blocks share their names.
    ```toml file=NAME    Is written to that file, in any language.
    ```text output       Each line, spacing aside, is among what the block before printed, in
                         order. Three dots stand for anything.

A comment `<!-- downloads: PATH ... -->` copies those files of the real data into the folder. From
there, or from the first block that names BACKTESTER_TEST_DATA, the page needs that data. The folder
has a copy of data/'s example programmes. No example may reach the network.
"""

import contextlib
import glob
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

import pytest

from backtester.hedging.methods import METHODS
from backtester.instruments.contract import CONTRACTS
from backtester.strategies.programme_file import parse_programme
from tests.command import backtester
from tests.demo import demo_with

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL, GUIDES = ROOT / "docs/tutorial.md", sorted((ROOT / "docs/guides").glob("*.md"))
DATA = "BACKTESTER_TEST_DATA"


class Example(NamedTuple):
    language: str
    action: str
    text: str


def examples(page):
    return [block for block in blocks(page) if block.action]


def blocks(page):
    page = re.sub(r"<!-- downloads: (.*?) -->", r"```text downloads\n\1\n```", page)
    found = re.findall(r"^```(\w*) *(\S*)\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)
    return [Example(*block) for block in found]


def run_shell(script, fixture):
    """Plain commands run in this process, which saves a second or two each."""
    lines = [line for line in script.replace("\\\n", " ").splitlines() if line.strip()]
    if not all(
        re.fullmatch(r"(scripts/)?backtester [^|;&<>`{]*", x) and "$(" not in x for x in lines
    ):
        done = subprocess.run(["bash", "-euo", "pipefail", "-c", script], capture_output=True)
        assert done.returncode == 0, f"{script}\n{done.stderr.decode()}"
        return done.stdout.decode()
    printed = ""
    for line in lines:
        words = shlex.split(os.path.expandvars(line), comments=True)[1:]
        words = [x for w in words for x in sorted(glob.glob(w)) or [w]]  # noqa: PTH207
        status, out, err = run_command(words, fixture)
        assert status == 0, f"{line}\n{err}"
        printed += out + err
    return printed


def run_command(words, fixture):
    """Many pages begin with the demo, so the files that it made once serve them all."""
    if words[0] != "demo" or any(Path().rglob("*.db")):
        return backtester(*words)
    demo = demo_with(fixture("made_once"), *words[1:])
    demo.copy_into(Path())
    return demo.outcome


def assert_shows(expected, printed):
    lines = (" ".join(line.split()) for line in printed.splitlines())
    for line in filter(str.strip, expected.splitlines()):
        pattern = ".*".join(re.escape(part.strip()) for part in " ".join(line.split()).split("..."))
        if pattern != ".*":
            assert any(re.fullmatch(pattern, shown) for shown in lines), f"{line}\n\n{printed}"


def run_page(page, fixture=None):
    names, printed = {"__name__": "__main__"}, ""
    for language, action, text in examples(page):
        if DATA in text:
            fixture("real_data")
        if action == "downloads":
            for name in text.split():
                source = fixture("real_data") / name
                (shutil.copytree if source.is_dir() else shutil.copy)(source, source.name)
        elif action.startswith("file="):
            path = Path(action.removeprefix("file="))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
        elif action == "output":
            assert_shows(text, printed)
        elif (language, action) == ("sh", "run"):
            printed = run_shell(text, fixture)
        else:
            assert (language, action) == ("python", "run"), f"unknown block: {language} {action}"
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(text, names)
            printed = out.getvalue()


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    if data := os.environ.get(DATA):
        monkeypatch.setenv(DATA, str(Path(data).resolve()))
    monkeypatch.delenv("BACKTESTER_DB", raising=False)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    for programme in (ROOT / "data").glob("*.toml"):
        Path("data").mkdir(exist_ok=True)
        shutil.copy(programme, "data")
    known = [(register, set(register)) for register in (CONTRACTS, METHODS)]
    yield
    for register, names in known:  # a page's plugins must not outlive it
        for name in set(register) - names:
            del register[name]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_a_pages_examples_run(page, empty_folder, request):
    run_page(page.read_text("utf-8"), request.getfixturevalue)


@pytest.mark.parametrize("page", [TUTORIAL, *GUIDES], ids=lambda page: page.name)
def test_the_tutorial_and_guides_run_every_command_and_show_real_output(page):
    for language, action, text in blocks(page.read_text("utf-8")):
        assert action or language == "toml", text
        assert action != "output" or "..." not in text, text


@pytest.mark.parametrize("guide", GUIDES, ids=lambda page: page.name)
def test_a_job_takes_under_2500_words_of_reading(guide):
    pages = {TUTORIAL, ROOT / "docs/index.md", ROOT / "docs/guides/real-data.md", guide}
    assert sum(len(page.read_text("utf-8").split()) for page in pages) < 2500


def test_the_notebook_runs(empty_folder, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.setenv("IPYTHONDIR", str(Path.cwd()))
    notebook = nbformat.read(ROOT / "examples/research.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600).execute()
    shown = [output for cell in notebook.cells[1:] for output in cell.get("outputs", ())]
    assert any("application/vnd.plotly.v1+json" in output.get("data", {}) for output in shown)


def test_every_programme_that_is_shown_or_shipped_is_valid():
    texts = [path.read_text("utf-8") for path in (ROOT / "data").glob("*.toml")]
    for page in PAGES:
        texts += re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL)
    programmes = [keys for keys in map(tomllib.loads, texts) if {"roll", "trades"} & set(keys)]
    assert len(programmes) > 15
    for keys in programmes:
        parse_programme({"name": "example", "underlying": "SPX"} | keys)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "page",
    [
        "```sh run\nbacktester no-such-command\n```",
        "```sh run\nfalse | cat\n```",
        "```python run\nprint(12)\n```\n```text output\n1\n```",
        "```sh rnu\ntrue\n```",
    ],
)
def test_a_wrong_example_is_caught(page, empty_folder):
    with pytest.raises(AssertionError):
        run_page(page)
