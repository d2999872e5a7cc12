from tests.command import backtester, query


def test_the_demo_leaves_a_programme_that_can_be_edited_and_run(short_demo, tmp_path):
    db, programme = tmp_path / "demo.db", tmp_path / "demo-programme.toml"
    assert f"backtester run {programme} --replace --db {db}" in backtester("demo", "--db", db).out
    programme.write_text(programme.read_text().replace("short", "long"))
    backtester("demo", "--db", db)
    assert backtester("run", programme, "--replace", "--db", db).status == 0
    assert query(db, "SELECT DISTINCT run, side FROM trades ORDER BY run") == [
        {"run": "demo", "side": "short"},
        {"run": "demo-programme", "side": "long"},
    ]
