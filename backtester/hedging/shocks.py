"""The same close as if the price had gapped and the smile had widened, with no time passing."""

import math
from collections.abc import Mapping
from dataclasses import replace

from backtester.hedging.outlook import Outlook
from backtester.hedging.valuation import Situation


def gapped(outlook: Outlook, gap: float, widening: float) -> Outlook:
    """`gap` is a log return, and `widening` multiplies the variance of those to come."""
    growth = math.exp(gap)
    return replace(
        outlook,
        smile=outlook.smile.scaled(widening).moved_to(outlook.forward * growth),
        fixing=outlook.fixing * growth,
        hedge_price=outlook.hedge_price * growth,
    )


def after_gap(situation: Situation, gap: float, outlooks: Mapping[str, Outlook]) -> Situation:
    """With the gap observed as a return, and nothing written to the ledger."""
    contract, accrual = situation.contract, situation.accrual
    if situation.has_started:
        fixing = next(iter(situation.outlooks.values())).fixing
        move = contract.observation.move(fixing, fixing * math.exp(gap))
        accrual = accrual.after(move, contract.weight(move, accrual))
    return replace(situation, accrual=accrual, outlooks=outlooks, notify=lambda *_: None)
