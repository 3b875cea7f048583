"""When a household buys in a category: its own rate, the time since its last purchase, its stock, and its rhythm."""

from typing import NamedTuple

import numpy as np

from nf_spark.history.basis import CATEGORY_WEIGHT, HistoryBasis
from nf_spark.history.loyalty import Queries, decay_table, scratch
from nf_spark.history.records import QUANTITY, Baskets
from nf_spark.simd.lanes import inlined, kernel

RHYTHM = (
    "days since the last trip",
    "days since the last trip, against the usual",
    "trips at 3 days",
    "basket",
    "basket at 60 days",
    "basket on this weekday",
    "basket in this zone",
    "trips in this zone",
    "purchases at 3 days",
    "purchases at 14 days, against the usual",
    "trips",
)
TIMING = (
    *RHYTHM,
    "rate",
    "rate, shrunk less",
    "rate at 60 days",
    "rate at 14 days",
    "ever bought",
    "purchases",
    "last purchase at 3 days",
    "last purchase at 14 days",
    "last purchase at 60 days",
    "last purchase, at its own pace",
    "days since the last purchase, against the usual",
    "bought on the last trip",
    "units at 14 days, against the usual",
    "rate, after a long absence",
    "rate, just after a purchase",
)
_DECAY = decay_table(np.inf, 60, 14, 3)
_EVER, _LONG, _SHORT, _DAYS = range(4)
_TRIPS, _LINES = range(2)
_FIRST = len(RHYTHM)
# The most that one line counts in units, as a multiple of the household's usual line.
_MOST_UNITS = 6.0


class _Tally(NamedTuple):
    """The household that is being replayed.

    By category it has `scratch`, and `units` [categories, 3]: its lines, their units, and the decayed units beyond a
    usual line's. It has its trips and lines `overall` [2, half-lives] as of its last trip, and `today`; by `weekday`
    [7, 2]; and by `zone` [zones + 1, 2], where the last is for those that are unknown.
    """

    owner: np.ndarray
    last: np.ndarray
    bought: np.ndarray
    units: np.ndarray
    overall: np.ndarray
    today: np.ndarray
    weekday: np.ndarray
    zone: np.ndarray
    rhythm: np.ndarray


class Stocking(NamedTuple):
    """An imagined purchase in every category, `lag` [trips] days before each trip, with `extra` lines beyond the usual.

    It moves the time since the last purchase and the stock at home, and adds `purchases` to the recent rates. It is no
    sign of long-run appetite. A lag of 0 is none.
    """

    lag: np.ndarray
    extra: float
    purchases: float


def timing(baskets: Baskets, queries: Queries, basis: HistoryBasis, stocking: Stocking | None = None) -> np.ndarray:
    """[features, rows]"""
    stocking = stocking or Stocking(np.zeros(len(queries.day), np.int64), 0.0, 0.0)
    out, categories = np.zeros((len(TIMING), len(queries.option)), np.float32), len(basis.rate)
    shapes = (categories, 3), (2, 4), (2, 4), (7, 2), (len(basis.zones) + 1, 2), (len(RHYTHM),)
    tally = _Tally._make([*scratch(categories, 4), *(np.zeros(shape) for shape in shapes)])
    _replay(baskets, queries, basis.category, basis.rate, tally, stocking, _DECAY, out)
    return out


@inlined
def _add(counts: np.ndarray, decay: np.ndarray, gap: int, amount: float) -> None:
    for life in range(decay.shape[1]):
        counts[life] = counts[life] * decay[min(gap, len(decay) - 1), life] + amount


@inlined
def _add_trip(
    baskets: Baskets, household: int, trip: int, gap: int, category: np.ndarray, tally: _Tally, decay: np.ndarray
) -> None:
    day, first, end = baskets.day[trip], baskets.basket_edges[trip], baskets.basket_edges[trip + 1]
    for kind, amount in ((_TRIPS, 1.0), (_LINES, float(end - first))):
        _add(tally.overall[kind], decay, gap, amount)
        tally.weekday[day % 7, kind] += amount
        tally.zone[baskets.zone[trip], kind] += amount
    for purchase in range(first, end):
        c = category[baskets.item[purchase]]
        units, further = tally.units[c], tally.owner[c] == household and tally.last[c] == day
        if tally.owner[c] != household:
            tally.owner[c], tally.last[c], tally.bought[c], units[:] = household, day, 0, 0
        quantity, since = baskets.facts[purchase, QUANTITY], min(day - tally.last[c], len(decay) - 1)
        per_line = units[1] / units[0] if units[1] > 0 else min(quantity, 1.0)
        quantity = min(quantity, _MOST_UNITS * per_line)
        extra = quantity / per_line - (not further) if per_line > 0 else 0.0
        units[0], units[1], units[2] = units[0] + 1, units[1] + quantity, units[2] * decay[since, _SHORT] + extra
        if not further:
            _add(tally.bought[c], decay, since, baskets.facts[purchase, CATEGORY_WEIGHT])
        tally.last[c] = day


@inlined
def _rhythm(tally: _Tally, weekday: int, zone: int, gap: int, span: int, usual: float) -> None:
    """`span` counts the days since the household's first trip, and `usual` is everyone's basket."""
    trips, lines, out = tally.today[_TRIPS], tally.today[_LINES], tally.rhythm
    basket, usual_gap = (lines[_EVER] + 3 * usual) / (trips[_EVER] + 3), (span + 14) / (trips[_EVER] + 2)
    out[0], out[1] = np.log(min(gap, 60) / 5), np.log1p(min(gap / usual_gap, 6.0)) - 0.7
    out[2], out[3] = np.log1p(trips[_DAYS]), np.log(basket / usual)
    out[4] = np.log((lines[_LONG] + 4 * basket) / (trips[_LONG] + 4) / basket)
    out[5] = np.log((tally.weekday[weekday, _LINES] + 4 * basket) / (tally.weekday[weekday, _TRIPS] + 4) / basket)
    out[6] = out[7] = 0
    if zone >= 0:
        out[6] = np.log((tally.zone[zone, _LINES] + 4 * basket) / (tally.zone[zone, _TRIPS] + 4) / basket)
        out[7] = (tally.zone[zone, _TRIPS] + 1) / (trips[_EVER] + 1) - 1
    out[8] = np.log1p(lines[_DAYS] / basket)
    out[9] = np.log((lines[_SHORT] / basket + 1) / (min(span, 20) / usual_gap + 1))
    out[10] = 10 / (trips[_EVER] + 10)


@inlined
def _category(
    tally: _Tally,
    c: int,
    since: int,
    gap: int,
    span: int,
    expected: float,
    lag: int,
    stocking: Stocking,
    decay: np.ndarray,
    out: np.ndarray,
) -> None:
    """`since` is -1 if the household has never bought there. `expected` is the rate that its basket suggests.

    `lag` is this trip's in `stocking`.
    """
    trips, count = tally.today[_TRIPS], tally.bought[c, _EVER] if since >= 0 else 0.0
    own = (count + 20 * expected) / (trips[_EVER] + 20)
    out[0], out[1] = np.log(own / expected), np.log((count + 0.7) / (trips[_EVER] * expected + 0.7))
    for life in (_LONG, _SHORT):
        recent = tally.bought[c, life] * decay[since, life] if since >= 0 else 0.0
        if lag > 0:
            recent += stocking.purchases * decay[lag, life]
        out[1 + life] = np.log((recent + 10 * own) / (trips[life] + 10) / own)
    out[13] = out[0] * tally.rhythm[1]
    if since >= 0:
        stock = tally.units[c, 2] * decay[since, _SHORT]
        if lag > 0:
            since, stock = min(since, lag), stock + stocking.extra * decay[lag, _SHORT]
        due = since * (count + 0.5) / (span + 30)
        out[4], out[5] = 1, np.log1p(count)
        out[6], out[7], out[8] = decay[since, _DAYS], decay[since, _SHORT], decay[since, _LONG]
        out[9], out[10], out[11] = np.exp(-3 * due), np.log1p(due), since == gap
        out[12], out[14] = np.arcsinh(stock), out[0] * decay[since, _DAYS]


@kernel
def _replay(
    baskets: Baskets,
    queries: Queries,
    category: np.ndarray,
    rate: np.ndarray,
    tally: _Tally,
    stocking: Stocking,
    decay: np.ndarray,
    out: np.ndarray,
) -> None:
    """Goes through each household's trips in order, and answers its queries on the way."""
    current, usual, first, trip, end = -2, rate.sum(), 0, 0, 0
    for query in queries.order:
        household, today = queries.household[query], queries.day[query]
        if household != current:
            current, tally.overall[:], tally.weekday[:], tally.zone[:] = household, 0, 0, 0
            first, end = (baskets.edges[household], baskets.edges[household + 1]) if household >= 0 else (0, 0)
            trip = first
        today = min(today, baskets.until[household]) if household >= 0 else today
        while trip < end and baskets.day[trip] < today:
            gap = baskets.day[trip] - baskets.day[max(trip - 1, first)]
            _add_trip(baskets, household, trip, gap, category, tally, decay)
            trip += 1
        gap, span = (today - baskets.day[trip - 1], today - baskets.day[first]) if trip > first else (14, 0)
        for kind in range(2):
            for life in range(4):
                tally.today[kind, life] = tally.overall[kind, life] * decay[min(gap, len(decay) - 1), life]
        _rhythm(tally, queries.day[query] % 7, queries.zone[query], gap, span, usual)
        scale, lag = np.exp(tally.rhythm[3]), stocking.lag[query]
        for row in range(queries.edges[query], queries.edges[query + 1]):
            c = queries.option[row]
            if c >= 0:
                for feature in range(_FIRST):
                    out[feature, row] = tally.rhythm[feature]
                since = min(today - tally.last[c], len(decay) - 1) if 0 <= household == tally.owner[c] else -1
                _category(tally, c, since, gap, span, rate[c] * scale, lag, stocking, decay, out[_FIRST:, row])
