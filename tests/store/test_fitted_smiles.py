from unittest.mock import patch

import numpy as np
from scipy.stats import norm

from backtester.store.market import fitted_smiles
from backtester.store.market.fitted_smiles import FittedSmiles

STRIKES = np.arange(80.0, 121.0, 2.5)


def quotes(deviation):
    """Black's prices out of the money, on a forward of 100, with a spread."""
    d1, sign = np.log(100 / STRIKES) / deviation + deviation / 2, np.where(STRIKES < 100, -1, 1)
    prices = sign * (100 * norm.cdf(sign * d1) - STRIKES * norm.cdf(sign * (d1 - deviation)))
    return 100.0, STRIKES, 0.99 * prices, 1.01 * prices


def test_what_the_first_run_saves_the_next_finds(db):
    with patch.object(fitted_smiles, "fit_smile", wraps=fitted_smiles.fit_smile) as fit:
        first = FittedSmiles(db)
        fitted = first.fit(*quotes(0.1))
        first.fit(*quotes(0.1))
        first.save()
        second = FittedSmiles(db)
        found = second.fit(*quotes(0.1))
        assert fit.call_count == 1
        second.fit(*quotes(0.11))
        assert fit.call_count == 2
    assert found.fair_variance == fitted.fair_variance
