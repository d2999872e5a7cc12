"""What a held trade would make over its next session, under each of many past days' moves.

Strips and plain variance swaps are revalued for all the moves at once. Any other contract is
revalued by its own model, one move at a time.
"""

import math
from collections.abc import Iterable

import numpy as np

from backtester.instruments.swaps import VarianceSwap
from backtester.instruments.vix_options import VixOption
from backtester.market.forward_moves import Curve
from backtester.market.past_moves import FUTURE_TENORS, TENORS, PastMoves
from backtester.market.scenario import LEAST_VOL, Scenario, TermRatios, fair_strike
from backtester.models.expiry_slice import ExpirySlice
from backtester.models.shocked import expiry_under, instant
from backtester.quant.arrays import Array
from backtester.quant.scipy_routines import ndtr
from backtester.quant.smile import Smile
from backtester.risk.next_session import HeldTrade
from backtester.risk.revaluation import Exposure, HeldStrip, value_under

_NODES = 241
_EVEN_WITHIN = 2.0  # standard deviations, beyond which the nodes spread out
_REACH = 7.0  # of each lognormal in a smile, in its own standard deviations
_STRETCHES = 48


def curve_of(trades: Iterable[HeldTrade]) -> Curve:
    """The expiries on which these trades in one underlying are marked, a session on."""
    vols = {}
    for trade in trades:
        year = trade.aged.context.contract.observation.annualisation
        for expiry in trade.aged.surface.values():
            years = expiry.returns_left / year
            if expiry.smile.fair_variance and 0 < years == trade.aged.maturity_of(expiry):
                vols[years] = fair_strike(expiry.smile, expiry.returns_left, year)
    return Curve.of(vols)


def past_pnl(trade: HeldTrade, past: PastMoves, curve: Curve | None = None) -> Array:
    """For each of the `past` moves, which must all be complete, in the book's currency.

    They move the forward volatilities of the book's `curve`, by default the trade's own.
    """
    aged, moves = trade.aged, _Moves(trade, past, curve or curve_of([trade]))
    values = np.zeros(len(moves.gaps))
    for strip in aged.strips:
        if not strip.is_empty:
            values += _strip_values(aged, strip, moves)
    if aged.contracts or aged.swaps:
        by_model = _variance_swap_values if _is_plain_swap(aged) else _contract_values
        values += by_model(aged.without_strips, moves)
    return np.asarray(trade.fx * (trade.theta + trade.interest + values[1:] - values[0]))


class _Moves:
    """Past moves as one aged trade meets them, after a first in which nothing moves.

    A ratio is that of the maturity before the session, so the tenors are shortened by it.
    """

    def __init__(self, trade: HeldTrade, past: PastMoves, curve: Curve) -> None:
        self._aged, close, day = trade.aged, trade.now.context.market, trade.aged.context.market.day
        self.annualisation = trade.now.context.contract.observation.annualisation
        self.gaps = np.insert(past.gaps, 0, 0.0)
        self._vol_ratios = np.insert(past.vol_ratios, 0, 1.0, axis=0)
        self._future_ratios = np.insert(past.future_ratios, 0, 1.0, axis=0)
        self._vol_years = TENORS / 365 - close.returns_left(day) / self.annualisation
        self._future_years = FUTURE_TENORS / 365 - close.years_to(day)
        self._on_curve = self._vol_ratios, self._vol_years
        if curve.years.size > 1 and not trade.now.is_on_futures:
            after = self._vol_ratios @ _shares(self._vol_years, curve.years)
            self._on_curve = curve.ratios(np.ones(curve.years.size), after), curve.years

    def vol_shifts(self, expiry: ExpirySlice) -> Array:
        """Of its fair variance strike, in points."""
        if not (expiry.returns_left and expiry.smile.fair_variance):
            return np.zeros(len(self.gaps))
        vol = fair_strike(expiry.smile, expiry.returns_left, self.annualisation)
        return _moved(vol, *self._on_curve, self._aged.maturity_of(expiry)) - vol

    def variances(self, expiry: ExpirySlice) -> Array:
        """Its fair total variance after each move."""
        point = math.sqrt(expiry.returns_left / self.annualisation) / 100
        return (math.sqrt(expiry.smile.fair_variance) + point * self.vol_shifts(expiry)) ** 2

    def futures(self, level: float, years: float) -> Array:
        return _moved(level, self._future_ratios, self._future_years, years)

    def of_quotes(self, row: int) -> Scenario:
        """One move, for the quotes of swaps and futures."""
        return Scenario(
            float(self.gaps[row]),
            vol_ratios=TermRatios(tuple(self._vol_years), tuple(self._vol_ratios[row])),
            future_ratios=TermRatios(tuple(self._future_years), tuple(self._future_ratios[row])),
        )


def _moved(level: float, ratios: Array, tenors: Array, years: float) -> Array:
    """`Scenario.shifted`, for a row of ratios in each scenario."""
    return np.asarray(np.maximum(level * (ratios @ _shares(tenors, years)), min(level, LEAST_VOL)))


def _shares(tenors: Array, years: Array | float) -> Array:
    """The weight of each of the `tenors`, in a row, in linear interpolation to the `years`."""
    return np.array([np.interp(years, tenors, unit) for unit in np.eye(len(tenors))])


def _strip_values(trade: Exposure, strip: HeldStrip, moves: _Moves) -> Array:
    expiry, growths = strip.expiry, 1 + moves.gaps / 100
    if trade.is_on_futures:
        years = trade.context.market.years_to(trade.context.contract.observation.expiry)
        growths = moves.futures(expiry.forward, years) / expiry.forward
    forwards = expiry.forward * growths
    # By parity, a call is a put and a forward.
    options = strip.calls.sum() * forwards
    if strip.strikes.size:
        outcomes, probabilities = _outcomes(expiry.smile, moves.variances(expiry))
        corners = np.insert(strip.strikes, 0, 0.0)
        payoffs = np.maximum(strip.strikes - corners[:, None], 0) @ (strip.puts + strip.calls)
        options += np.interp(forwards[:, None] * outcomes, corners, payoffs) @ probabilities
    return np.asarray(expiry.discount * options + strip.futures * expiry.hedge_price * growths)


def _outcomes(smile: Smile, variances: Array) -> tuple[Array, Array]:
    """The smile's law on a grid: the final price over the forward, with a row for each of the
    `variances`, and each column's probability.

    As in `Smile.scaled`, the log return X is stretched to s X, at which the fair variance is
    2 ln E exp(s X) - 2 s E X.
    """
    if not variances.any():
        return np.ones((len(variances), 1)), np.ones(1)
    deviations = np.maximum(np.sqrt(smile.variances), 1e-150)
    medians = np.log(smile.means) - smile.variances / 2
    unit = _EVEN_WITHIN * math.sqrt(smile.fair_variance)
    ends = (medians - _REACH * deviations).min(), (medians + _REACH * deviations).max()
    low, high = (math.asinh(end / unit) for end in ends)
    edges = unit * np.sinh(np.linspace(low, high, _NODES + 1))
    probabilities = np.diff(ndtr((edges[:, None] - medians) / deviations) @ smile.weights)
    probabilities /= probabilities.sum()
    returns = (edges[1:] + edges[:-1]) / 2
    returns -= returns @ probabilities
    rough = np.sqrt(variances / smile.fair_variance)
    tried = np.geomspace(0.7 * rough.min(), 1.4 * rough.max(), _STRETCHES)
    found = 2 * np.log1p(np.expm1(np.outer(tried, returns)) @ probabilities)
    stretches = np.exp(np.interp(np.log(variances), np.log(found), np.log(tried)))
    outcomes = np.exp(np.outer(stretches, returns))
    return outcomes / (outcomes @ probabilities)[:, None], probabilities


def _is_plain_swap(trade: Exposure) -> bool:
    contract = trade.context.contract
    is_on_smile = trade.context.model_settings.swaps == "synthetic" and not trade.swaps
    is_plain = type(contract) is VarianceSwap and contract.is_linear
    return is_plain and is_on_smile and contract.observation.is_additive


def _variance_swap_values(trade: Exposure, moves: _Moves) -> Array:
    """Less what no move changes: the squared return, and the variance still to come."""
    context, surface = trade.context, trade.surface
    observation = context.contract.observation

    def variances_to(role: str) -> Array:
        if role not in trade.marked_on:
            return np.zeros(len(moves.gaps))
        listed = [surface[day] for day in trade.marked_on[role]]
        near, far = [ExpirySlice.at_expiry(1.0), *listed][-2:]
        share = context.expiry_slices[role].returns_left - near.returns_left
        share_of_far = share / (far.returns_left - near.returns_left)
        near_variances, far_variances = moves.variances(near), moves.variances(far)
        return near_variances + share_of_far * (far_variances - near_variances)

    variances = variances_to("expiry") - variances_to("start")
    if context.has_started and not trade.starts_now:
        simple = moves.gaps / 100
        variances += (np.log1p(simple) if observation.returns == "log" else simple) ** 2
    return trade.contracts * context.contract.variance_notional * observation.scale * variances


def _contract_values(trade: Exposure, moves: _Moves) -> Array:
    surface = {day: trade.surface[day] for days in trade.marked_on.values() for day in days}
    shifts = {day: moves.vol_shifts(expiry).tolist() for day, expiry in surface.items()}
    if isinstance(contract := trade.context.contract, VixOption):
        # As in `Scenario.for_forward_volatility`.
        years = trade.context.market.years_to(contract.observation.expiry)
        rises = moves.futures(100.0, years) / 100 - 1
        for day, expiry in surface.items():
            vol = fair_strike(expiry.smile, max(expiry.returns_left, 1), moves.annualisation)
            shifts[day] = (vol * rises).tolist()
    values = []
    for row, gap in enumerate(moves.gaps.tolist()):
        smiles = {
            day: expiry_under(expiry, instant(vol=shifts[day][row]), moves.annualisation).smile
            for day, expiry in surface.items()
        }
        shocked = trade.context.market.under(moves.of_quotes(row))
        values.append(value_under(trade.with_smiles(smiles), Scenario(gap), shocked))
    return np.array(values)
