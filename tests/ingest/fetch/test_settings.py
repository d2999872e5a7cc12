import pytest

from backtester.errors import DataError
from backtester.ingest.fetch.settings import load_sources

VENDOR = '[[vendor]]\nname = "acme"\n'


def names(sources):
    return [source.name for source in sources.sources]


def test_the_flag_outranks_the_variable_which_outranks_the_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BACKTESTER_SOURCES", raising=False)
    assert load_sources() is None
    (tmp_path / "data").mkdir()
    (tmp_path / "data/sources.toml").write_text("[treasury]")
    (tmp_path / "variable.toml").write_text('[fred]\nseries = ["DGS1"]')
    (tmp_path / "flag.toml").write_text('archive = "raw"\n[cboe]')
    assert names(load_sources()) == ["treasury"]
    assert load_sources().archive == tmp_path / "data/archive"
    monkeypatch.setenv("BACKTESTER_SOURCES", "variable.toml")
    assert names(load_sources()) == ["fred-DGS1"]
    assert load_sources(tmp_path / "flag.toml").archive == tmp_path / "raw"
    with pytest.raises(DataError, match=r"missing\.toml cannot be read"):
        load_sources(tmp_path / "missing.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "sources.toml").write_bytes("# Zürich\r\n[treasury]\r\n".encode(encoding))
    assert names(load_sources(tmp_path / "sources.toml")) == ["treasury"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[tresury]", "Did you mean 'treasury'"),
        ("[cboe]\naccept_term = true", "in cboe, unknown key.*'accept_terms'"),
        ('[cboe]\naccept_terms = "no"', "true or false"),
        ('[fred]\nseries = "DGS1"', "a list"),
        ('[fred]\nseries = ["../x"]', "a symbol"),
        ('[fred]\nseries = ["DGS1", "dgs1"]', "there twice"),
        ('[fred]\nbase_url = "example.com"', "begins with https"),
        ("attempts = 0", "from 1 to 10"),
        (VENDOR, "needs url"),
        ('[[vendor]]\nname = "../up"\nurl = "https://example.com"', "a short name"),
        (VENDOR + 'url = "ftp://example.com/?key=secret"', "begins with https"),
        (VENDOR + 'url = "https://example.com/{day}?key=secret"', "braces"),
        (VENDOR + 'url = "https://${HOST}/a"', "spell out its host"),
        (VENDOR + 'url = "http://example.com/?key=${KEY}"', "unencrypted"),
        (VENDOR + 'url = "https://example.com"\nheaders = { A = "secret\\nB: c" }', "one line"),
        (VENDOR + 'url = "https://example.com"\nheaders = { User-Agent = "x" }', "set contact"),
    ],
)
def test_a_wrong_setting_names_the_file_and_shows_no_key(tmp_path, text, message):
    (tmp_path / "sources.toml").write_text(text)
    with pytest.raises(DataError, match=rf"sources\.toml.*{message}") as refusal:
        load_sources(tmp_path / "sources.toml")
    assert "secret" not in str(refusal.value)
