from scripts.reference import FOLDER, REFRESH, pages, stale


def test_the_committed_pages_are_what_the_code_gives():
    current = pages()
    assert FOLDER / "keys.md" in current
    assert [path.name for path in stale(current)] == [], f"Refresh them with: {REFRESH}"


def test_an_edited_or_absent_page_is_stale(tmp_path):
    same, edited, absent = (tmp_path / name for name in ("same", "edited", "absent"))
    same.write_text("text")
    edited.write_text("text, edited")
    assert stale(dict.fromkeys((same, edited, absent), "text")) == [edited, absent]
