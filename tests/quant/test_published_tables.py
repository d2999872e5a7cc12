"""The papers' printed figures, each to the digits printed. This needs no data.

Where a figure is misprinted, the test says so, and docs/explanation/papers.md
has the detail. The calculations
are those that tests/quant/papers registers.
"""

from decimal import Decimal

import numpy as np
import pytest

from tests.quant.papers import carr_lee_2007, carr_lee_2009, demeterfi_1999, derman_1996

# Carr and Lee (2007), equation 3.17.
HESTON = {"V0": 0.04, "kappa": 1.15, "theta": 0.04, "vol_of_vol": 0.39}


def assert_printed(computed, printed, last_digits=0.5):
    """`last_digits` is the error allowed, in units of each figure's last digit."""
    figures = [Decimal(figure) for figure in printed.split()]
    expected = [
        pytest.approx(float(figure), rel=0, abs=last_digits * 10.0 ** figure.as_tuple().exponent)
        for figure in figures
    ]
    assert np.ravel(computed).tolist() == expected


# Derman, Kamal, Kani and Zou (1996). Options are priced at 92 days, and equation 7 takes a quarter.

DERMAN = {"S0": 100.0, "r": 0.05, "dividend_yield": 0.02, "T_options": 92 / 365, "T_eq7": 0.25}
DERMAN["strikes"] = [120.0, 115, 110, 105, 100, 100, 95, 90, 85, 80]
FLAT_VALUES = "0.028 0.128 0.471 1.403 3.367 2.617 0.903 0.208 0.028 0.002"
DERMAN_TABLES = {
    "22": {
        "values": FLAT_VALUES,
        "positions": "0.141 0.638 2.356 7.017 8.418 6.544 4.515 1.038 0.142 0.010",
        "total": "30.820",
        "vol": "15.63",
    },
    "23": {
        "values": FLAT_VALUES,
        "positions": "0.084 0.447 1.885 6.315 8.418 6.544 4.967 1.246 0.185 0.014",
        "total": "30.105",
        "vol": "15.45",
    },
    "24": {
        "values": "0.000 0.002 0.137 1.061 3.367 2.617 1.198 0.520 0.217 0.087",
        "positions": "0.000 0.008 0.548 4.776 8.418 6.544 6.591 3.119 1.409 0.611",
        "total": "32.024",
        "vol": "15.94",
    },
}


@pytest.mark.parametrize("table", DERMAN_TABLES)
def test_derman_1996_tables_22_to_24(table):
    skew = 0.02 / 5 if table == "24" else 0.0
    inputs = DERMAN | {"implied_vols": 0.15 - skew * (np.array(DERMAN["strikes"]) - 100)}
    for column, printed in DERMAN_TABLES[table].items():
        assert_printed(derman_1996.tables_22_to_24(inputs, table, column), printed)


# Demeterfi, Derman, Kamal and Zou (1999).

DEMETERFI = {"S0": 100.0, "S_star": 100.0, "r": 0.05}
# Table 1 says a quarter of a year, but its figures are for 90 days.
TABLE_1_TERMS = DEMETERFI | {"T": 90 / 365, "strikes": [*range(50, 101, 5), *range(100, 136, 5)]}
TABLE_1 = {
    "weights": """163.04 134.63 113.05 96.27 82.98 72.26 63.49 56.23 50.15 45.00 20.98
        19.63 36.83 33.55 30.69 28.19 25.98 24.02 22.27""",
    "values": """0.000002 0.00003 0.0002 0.0013 0.0067 0.0276 0.0958 0.2854 0.7384 1.6747 3.3537
        4.5790 2.2581 0.8874 0.2578 0.0501 0.0057 0.0003 0.000006""",
    "contributions": """0.0004 0.0035 0.0241 0.1289 0.5560 1.9939 6.0829 16.0459 37.0260 75.3616
        70.3615 89.8691 83.1580 29.7752 7.9130 1.4119 0.1476 0.0075 0.0001""",
    "total": "419.8671",
    "fair_vol": "20.467",
}


@pytest.mark.parametrize("column", TABLE_1)
def test_demeterfi_1999_table_1(column):
    terms = TABLE_1_TERMS | {"strikes": np.array(TABLE_1_TERMS["strikes"], float)}
    assert_printed(demeterfi_1999.table_1(terms, column), TABLE_1[column])


def test_demeterfi_1999_figure_5():
    assert_printed(demeterfi_1999.figure_5(TABLE_1_TERMS), "402")


def strip(lowest, highest, years, vol):
    terms = {"T": years, "vol": vol, "strikes": f"{lowest}..{highest} step 1,"}
    return demeterfi_1999.flat_strips(DEMETERFI | terms)


def rule(table, years):
    terms = {"Sigma0": 0.3, "b": [0.0, 0.1, 0.2, 0.3], "T": years}
    return np.array(demeterfi_1999.tables_2_and_3(terms, table, "analytic"))


@pytest.mark.parametrize(
    ("years", "no_skew", "analytic"),
    [(0.25, "30.01", "30.00 30.11 30.44 30.99"), (1.0, "29.97", "30.00 30.45 31.75 33.81")],
)
def test_demeterfi_1999_table_2(years, no_skew, analytic):
    """The exact columns of tables 2 and 3 follow from the stated skews only in their first row."""
    assert_printed(strip(10, 200, years, 0.3), no_skew)
    assert_printed(rule("2", years), analytic, last_digits=1)


@pytest.mark.parametrize(
    ("years", "analytic"), [(0.25, "30.00 30.62 31.60 32.93"), (1.0, "30.00 31.03 32.40 34.06")]
)
def test_demeterfi_1999_table_3(years, analytic):
    """It was printed with 0.12 for the 1/12 of equation 33, so that difference is added back."""
    slip = (0.12 - 1 / 12) * np.array([0, 10, 20, 30]) ** 2
    assert_printed(np.sqrt(rule("3", years) ** 2 + slip), analytic)


def test_demeterfi_1999_table_4():
    assert_printed([strip(50, 200, years, 0.25) for years in (0.25, 1.0)], "25.0 25.0")
    assert_printed(strip(75, 125, 0.25, 0.25), "24.9")
    assert_printed(strip(75, 125, 1.0, 0.25), "23.0", last_digits=1)  # a misprint for 22.9


@pytest.mark.parametrize(
    ("years", "printed", "last_row"),
    [(0.25, "101.5 28.8 3.5 -3.2 -24.8", "-80.9"), (1.0, "25.4 7.2 0.9 -0.8 -6.2", "-20.2")],
)
def test_demeterfi_1999_table_5(years, printed, last_row):
    """The last row is labelled as a rise of 20%, but is one of 15%, and -80.96 is cut short."""
    *rows, last = demeterfi_1999.table_5({"T": years, "J": [0.15, 0.1, 0.05, -0.05, -0.1, -0.15]})
    assert_printed(rows, printed)
    assert_printed(last, last_row, last_digits=1)


# Carr and Lee (2007). Table B.1 does not say that it parts puts from calls at 102.5.

B1_TERMS = {"S0": 100.0, "r": 0.04, "T": 0.5, "kappa": 102.5, "strikes": np.arange(60.0, 131, 5)}
TABLE_B1 = {
    "c": """0.109 0.094 0.083 0.073 0.065 0.059 0.053 0.048 0.036 1.737
        -0.040 -0.037 -0.035 -0.032 -0.030 -0.028""",
    "d": """55.56 47.34 40.82 35.56 31.25 27.68 24.69 22.16 20.00 0.00
        18.14 16.53 15.12 13.89 12.80 11.83""",
    "e": "0.02 0.05 0.11 0.25 0.51 0.97 1.74 2.92 4.65 11.05 4.10 2.26 1.07 0.42 0.12 0.03",
    "f": """-0.002 -0.005 -0.012 -0.026 -0.050 -0.091 -0.154 -0.244 -0.361 0.170
        0.500 0.353 0.216 0.110 0.044 0.012""",
    "vol_options": "19.412",
    "vol_cash": "-0.004",
    "vol_swap": "19.408",
    "var_options": "395.52",
    "var_cash_shares": "-0.43",
    "var_swap": "395.09",
    "delta_hedge": "-0.204",
}


@pytest.mark.parametrize("entry", TABLE_B1)
def test_carr_lee_2007_table_b1(entry):
    assert_printed(carr_lee_2007.table_b1(B1_TERMS, entry), TABLE_B1[entry])


@pytest.mark.parametrize(
    ("kind", "printed"), [("var", "1.34 2.93 -2.39"), ("vol", "1.20 2.35 -1.88")]
)
def test_carr_lee_2007_section_b3(kind, printed):
    """A call's price, variance swaps and volatility swaps, from Table B.1's unrounded values."""
    terms = B1_TERMS | {"K_vol": 20.0, "R_0t": 0.0, "R_taut": 0.0}
    terms |= {"variance_notional": 1 / 40, "volatility_notional": 1.0}
    terms["A"], terms["B"] = (carr_lee_2007.table_b1(B1_TERMS, f"{k}_swap") for k in ("var", "vol"))
    assert_printed(
        [carr_lee_2007.section_b3(terms, kind, s) for s in (None, "var", "vol")], printed
    )


@pytest.mark.parametrize(("years", "printed"), [(0.25, "1 -13"), (0.5, "-6 -30"), (1.0, "-18 -57")])
def test_carr_lee_2007_section_2_3(years, printed):
    """The synthetic swap's and the at-the-money errors, in basis points. The 1 is printed as -1."""
    terms = HESTON | {"rho": -0.64, "T": years}
    assert_printed([carr_lee_2007.section_2_3(terms, f) for f in ("bp_svs", "bp_atm_iv")], printed)


def test_carr_lee_2007_section_3_1_1():
    terms = HESTON | {"T": 0.5, "K_vol": 20.0}
    assert_printed(carr_lee_2007.section_3_1_1(terms, "var_call"), "100.4")
    assert carr_lee_2007.section_3_1_1(terms, "max_error") < 4


# Carr and Lee (2009).


@pytest.mark.parametrize(
    ("figure", "printed"), [("vol_swap", "0.1902"), ("svs_worst_bp", "9"), ("vix_bp", "98")]
)
def test_carr_lee_2009_section_6_5(figure, printed):
    """No maturity is stated. The figures are for six months."""
    assert_printed(carr_lee_2009.section_6_5(HESTON | {"T": 0.5}, figure), printed)


def test_carr_lee_2009_equation_7_18():
    """Only the true put: the three projections do not follow from the stated prior."""
    assert_printed(carr_lee_2009.true_put(HESTON | {"T": 1.0, "Q": 0.04}), "0.01149")
