import subprocess
import sys

from scripts.reference import FOLDER, stale


def test_the_committed_pages_are_what_the_code_gives():
    """In a process of its own, since other tests register contracts and methods in this one."""
    command = [sys.executable, "scripts/reference.py", "--check"]
    done = subprocess.run(command, cwd=FOLDER.parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_edited_or_absent_page_is_stale(tmp_path):
    same, edited, absent = (tmp_path / name for name in ("same", "edited", "absent"))
    same.write_text("text")
    edited.write_text("text, edited")
    assert stale(dict.fromkeys((same, edited, absent), "text")) == [edited, absent]
