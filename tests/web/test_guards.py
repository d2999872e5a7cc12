"""It only reads, it answers only this machine, and it runs no code unasked."""

import shutil
import sqlite3
from contextlib import closing
from unittest.mock import patch

import pytest
from sqlalchemy import make_url, text

from backtester.api.browsing import browsed
from backtester.errors import StoreError
from backtester.store.database import Database
from backtester.web import app
from tests.command import backtester
from tests.markets import session
from tests.postgres import database_url  # noqa: F401
from tests.runs.test_plugins import CAP, db, has_run, new_process, template, write  # noqa: F401
from tests.store.test_formats import unpacked
from tests.web.site import Site


@pytest.mark.parametrize("host", ["example.test", "localhost.example.test", "127.0.0.1.test:80"])
def test_another_hosts_name_gets_nothing(site, host):
    for address in "/", "/static/page.js":
        response = site.client.get(address, headers={"Host": host})
        assert (response.status_code, response.text) == (
            400,
            "Open this at 127.0.0.1 or localhost.\n",
        )


def test_only_get_and_head_are_answered(site):
    for method in "POST", "PUT", "DELETE", "OPTIONS":
        assert site.client.open("/", method=method).status_code == 405
    response = site.client.head("/", headers={"Host": "127.0.0.1:9000"})
    assert (response.status_code, response.data) == (200, b"")
    assert response.headers["Content-Security-Policy"].startswith(
        "default-src 'none'; script-src 'self';"
    )


def test_the_database_itself_refuses_a_write(database_url):  # noqa: F811
    Database.open(database_url).close()
    with browsed(database_url) as opened:
        with pytest.raises(StoreError, match="read-only"), opened.transaction() as connection:
            connection.execute(text("DELETE FROM fitted_smiles"))
        with pytest.raises(StoreError, match="read-only"):
            opened.fetch("DELETE FROM fitted_smiles")


def test_pages_fit_and_examine_without_writing_even_while_another_writes(path, tmp_path):
    with closing(
        sqlite3.connect(own := shutil.copy(path, tmp_path), isolation_level=None)
    ) as other:
        other.executescript(
            "DELETE FROM fitted_smiles; DELETE FROM slice_testimony; BEGIN IMMEDIATE"
        )
        site = Site(own)
        for address in "/surface", "/stress":
            site.get(address, run="world", date=session(3))
        assert "have not been examined yet" in site.get("/data").text
        other.execute("COMMIT")
        assert other.execute("SELECT COUNT(*) FROM fitted_smiles").fetchone() == (0,)


def test_no_database_is_made_or_upgraded(tmp_path):
    assert "backtester ingest" in backtester("serve", "--db", tmp_path / "new" / "none.db").err
    assert not list(tmp_path.iterdir())
    old, _ = unpacked("0006-classes", tmp_path)
    before = old.read_bytes()
    assert "run `backtester ledger runs`" in backtester("serve", "--db", old).err
    assert "older version" in Site(old).get("/", 503).text
    assert old.read_bytes() == before
    assert backtester("ledger", "runs", "--db", old).status == 0
    assert Site(old).get("/").tables["runs"]


def test_a_password_is_never_shown(postgres_url):
    Database.open(postgres_url).close()
    url = make_url(postgres_url)
    url = url.set(password=url.password or "open-sesame")
    site = Site(url.render_as_string(hide_password=False))
    assert url.database in (page := site.get("/")).text and url.password not in page.html
    assert url.password.encode() not in site.client.get("/data?download=parquet").data
    gone = Site(url.set(database="absent").render_as_string(hide_password=False))
    assert url.password not in gone.get("/", 503).html


def test_a_fault_of_our_own_shows_no_traceback(site):
    with patch.dict(app.PAGES, {"files": lambda _: {}[0]}):
        assert "KeyError" not in site.get("/files", 500).html


def test_a_plugin_runs_only_if_trusted_and_asked_for(db):  # noqa: F811
    assert backtester("run", write(db, "a", CAP)).status == 0  # which trusts it
    new_process(db)

    def served(*flags):
        with patch("backtester.web.server.create_server") as create_server:
            assert backtester("serve", *flags).status == 0
        site = Site(db)
        site.client = create_server.call_args.args[0].test_client()
        return site

    site = served()
    for address in "/", "/run?run=a", "/day?run=a", "/hedge?run=a":
        site.get(address)
    assert "again with --plugins" in site.get("/stress?run=a", 403).text
    assert not has_run(db)
    assert served("--plugins").get("/stress?run=a").tables["stress"]
    assert has_run(db)
    new_process(db, new_user=True)
    assert "backtester trust" in served("--plugins").get("/risk?run=a", 403).text
    assert not has_run(db)
