import pytest

from backtester.errors import ProgrammeError
from backtester.strategies.programme_file import parse_programme, programme_keys, read_programme

TEXT = """
underlying = "SPX"

[[trades]]
id = "février"
contract = "variance_swap"
side = "short"
vega_notional = 100_000
start = 2018-02-01
expiry = 2018-02-28

[hedge]
whole_lots = false
"""


def written(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "mine.toml"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_programme_reads_alike_however_it_was_saved(tmp_path, encoding):
    text = TEXT.replace("\n", "\r\n").replace("2018-02-01", '"2018-02-01"')
    programme = read_programme(written(tmp_path, text, encoding))
    assert programme == read_programme(written(tmp_path, TEXT))
    assert (programme.name, programme.trades[0].id) == ("mine", "février")


@pytest.mark.parametrize(
    ("name", "encoding"), [("Хедж", "cp1251"), ("ヘッジ", "cp932"), ("Wrocław", "cp1250")]
)
def test_another_code_page_is_refused_in_a_value_but_harmless_in_a_comment(
    tmp_path, name, encoding
):
    text = TEXT.replace("février", "#1")
    with pytest.raises(ProgrammeError, match=r"mine.toml: line 2 is not Unicode"):
        read_programme(written(tmp_path, f'\nname = "#{name}"\n{text}', encoding))
    assert read_programme(written(tmp_path, f'name = "a" # {name}\n{text}', encoding)).name == "a"


def test_its_stored_keys_give_the_same_programme(tmp_path):
    programme = read_programme(written(tmp_path, TEXT.replace("side", "cap = 2.5\nside")))
    assert parse_programme(programme_keys(programme)) == programme


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "whole_lots",
            "whole_lot",
            r"\[hedge\]: unknown key 'whole_lot'. Did you mean 'whole_lots'",
        ),
        ("[hedge]", "[hedges]", "unknown key 'hedges'. Did you mean 'hedge'"),
        ("side", "strke = 20\nside", r"\[\[trades\]\] number 1: unknown key 'strke'.*'strike'"),
        ("vega_notional", "vega_notinal", "'vega_notinal'. Did you mean 'vega_notional'"),
        ("variance_swap", "varience_swap", "unknown contract.*Did you mean 'variance_swap'"),
        ('"short"', '"sell"', "side should be 'long' or 'short', not 'sell'"),
        ("100_000", "-5", "trade 'février', .*vega_notional should be greater than 0, not -5"),
        ("100_000", "nan", "vega_notional should be"),
        ("100_000", '"100k"', "vega_notional should be a valid number, not '100k'"),
        ("2018-02-28", "2018-01-28", r"expiry \(2018-01-28\) must be after start"),
        ("2018-02-28", '"28/02/2018"', "expiry should be a valid date"),
        ("2018-02-28", "2018-02-30", "not valid TOML.*line 10"),
        ("side", "strike = 0.133\nside", "strikes are in points, so write 13.3"),
        ("side", "premium = 5\nside", "a variance_swap has no premium"),
        ("side", 'cap = "2.5x"\nside', "cap: .*not '2.5x'"),
        ("whole_lots = false", 'method = "replicat"', "unknown method.*'replicate'"),
        ("whole_lots = false", 'method = "basic"', "'basic' cannot hedge a variance_swap"),
        ("whole_lots = false", "[market]\nrate = 2.5", "rate should be less than 0.5"),
        ("[[trades]]", "[trades]", "double brackets"),
        ('underlying = "SPX"', "", "'underlying' is missing"),
        ('underlying = "SPX"', 'underlying = "SPX"\nplugins = ["no.py"]', "plugin .*no.py"),
    ],
)
def test_each_mistake_gets_one_message_with_its_file_and_place(tmp_path, old, new, message):
    with pytest.raises(ProgrammeError, match=f"mine.toml.*{message}") as error:
        read_programme(written(tmp_path, TEXT.replace(old, new)))
    assert "\n" not in str(error.value)


def test_trades_need_their_own_ids(tmp_path):
    trade = TEXT[TEXT.index("[[trades]]") : TEXT.index("[hedge]")]
    with pytest.raises(ProgrammeError, match="two trades have the id 'février'"):
        read_programme(written(tmp_path, TEXT + trade))


def test_a_programme_must_trade_something(tmp_path):
    with pytest.raises(ProgrammeError, match="nothing to trade"):
        read_programme(written(tmp_path, 'underlying = "SPX"'))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ProgrammeError, match=r"absent\.toml cannot be read"):
        read_programme(tmp_path / "absent.toml")
