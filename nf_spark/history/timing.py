"""When a household buys in a category: its own rate, the time since its last purchase, its stock, and its rhythm."""

import numpy as np

from nf_spark.history.basis import CATEGORY_WEIGHT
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
)
_DECAY = decay_table(np.inf, 60, 14, 3)
_EVER, _LONG, _SHORT, _DAYS = range(4)
# The most that one line counts in units, as a multiple of the household's usual line.
_MOST_UNITS = 6.0


def timing(baskets: Baskets, queries: Queries, category: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """[features, rows] `category` [items] and `rate` [categories] are the basis's."""
    out = np.zeros((len(TIMING), len(queries.option)), np.float32)
    # A category's lines, their units, and the decayed units beyond a usual line's; trips and lines by weekday.
    work = np.zeros((len(rate), 3)), np.zeros((7, 2)), np.zeros(len(RHYTHM)), np.zeros((4, 4))
    _replay(baskets, queries, category, rate, scratch(len(rate), 4), work, _DECAY, out)
    return out


@inlined
def _add(counts: np.ndarray, decay: np.ndarray, gap: int, amount: float) -> None:
    for life in range(decay.shape[1]):
        counts[life] = counts[life] * decay[min(gap, len(decay) - 1), life] + amount


@inlined
def _rhythm(
    trips: np.ndarray, lines: np.ndarray, weekday: np.ndarray, gap: int, span: int, usual: float, out: np.ndarray
) -> None:
    """`trips` and `lines` are decayed counts, and `weekday` has both for this weekday. `usual` is everyone's basket."""
    basket, usual_gap = (lines[_EVER] + 3 * usual) / (trips[_EVER] + 3), (span + 14) / (trips[_EVER] + 2)
    out[0], out[1] = np.log(min(gap, 60) / 5), np.log1p(min(gap / usual_gap, 6.0)) - 0.7
    out[2], out[3] = np.log1p(trips[_DAYS]), np.log(basket / usual)
    out[4] = np.log((lines[_LONG] + 4 * basket) / (trips[_LONG] + 4) / basket)
    out[5] = np.log((weekday[1] + 4 * basket) / (weekday[0] + 4) / basket)
    out[6] = np.log1p(lines[_DAYS] / basket)
    out[7] = np.log((lines[_SHORT] / basket + 1) / (min(span, 20) / usual_gap + 1))
    out[8] = 10 / (trips[_EVER] + 10)


@kernel
def _replay(
    baskets: Baskets,
    queries: Queries,
    category: np.ndarray,
    rate: np.ndarray,
    by_category: tuple[np.ndarray, ...],
    work: tuple[np.ndarray, ...],
    decay: np.ndarray,
    out: np.ndarray,
) -> None:
    """Goes through each household's trips in order, and answers its queries on the way."""
    (owner, last, bought), (units, weekdays, rhythm, counts) = by_category, work
    trips, lines, trips_now, lines_now = counts[0], counts[1], counts[2], counts[3]
    current, usual, longest = -2, rate.sum(), len(decay) - 1
    trip = end = first_day = last_day = 0
    for query in queries.order:
        household, today = queries.household[query], queries.day[query]
        if household != current:
            current, trips[:], lines[:], weekdays[:] = household, 0, 0, 0
            trip, end = (baskets.edges[household], baskets.edges[household + 1]) if household >= 0 else (0, 0)
        today = min(today, baskets.until[household]) if household >= 0 else today
        while trip < end and baskets.day[trip] < today:
            day, size = baskets.day[trip], baskets.basket_edges[trip + 1] - baskets.basket_edges[trip]
            if trips[_EVER] == 0:
                first_day = last_day = day
            _add(trips, decay, day - last_day, 1.0)
            _add(lines, decay, day - last_day, size)
            weekdays[day % 7, 0] += 1
            weekdays[day % 7, 1] += size
            for purchase in range(baskets.basket_edges[trip], baskets.basket_edges[trip + 1]):
                c, quantity = category[baskets.item[purchase]], baskets.facts[purchase, QUANTITY]
                further = owner[c] == household and last[c] == day
                if owner[c] != household:
                    owner[c], last[c], bought[c], units[c] = household, day, 0, 0
                per_line = units[c, 1] / units[c, 0] if units[c, 1] > 0 else min(quantity, 1.0)
                quantity = min(quantity, _MOST_UNITS * per_line)
                units[c, 0], units[c, 1] = units[c, 0] + 1, units[c, 1] + quantity
                extra = quantity / per_line - (not further) if per_line > 0 else 0.0
                units[c, 2] = units[c, 2] * decay[min(day - last[c], longest), _SHORT] + extra
                if not further:
                    _add(bought[c], decay, day - last[c], baskets.facts[purchase, CATEGORY_WEIGHT])
                last[c] = day
            trip, last_day = trip + 1, day
        gap, span = (today - last_day, today - first_day) if trips[_EVER] else (14, 0)
        for life in range(4):
            trips_now[life], lines_now[life] = trips[life], lines[life]
        _add(trips_now, decay, gap, 0.0)
        _add(lines_now, decay, gap, 0.0)
        _rhythm(trips_now, lines_now, weekdays[queries.day[query] % 7], gap, span, usual, rhythm)
        scale, seen = np.exp(rhythm[3]), trips_now[_EVER]
        for row in range(queries.edges[query], queries.edges[query + 1]):
            c = queries.option[row]
            if c < 0:
                continue
            for feature in range(9):
                out[feature, row] = rhythm[feature]
            known = household >= 0 and owner[c] == household
            count, expected = bought[c, _EVER] if known else 0.0, rate[c] * scale
            own = (count + 20 * expected) / (seen + 20)
            since = min(today - last[c], longest) if known else longest
            out[9, row] = np.log(own / expected)
            out[10, row] = np.log((count + 0.7) / (seen * expected + 0.7))
            for life in (_LONG, _SHORT):
                recent = bought[c, life] * decay[since, life] if known else 0.0
                out[10 + life, row] = np.log((recent + 10 * own) / (trips_now[life] + 10) / own)
            if known:
                due = since * (count + 0.5) / (span + 30)
                out[13, row], out[14, row] = 1, np.log1p(count)
                out[15, row], out[16, row], out[17, row] = (
                    decay[since, _DAYS],
                    decay[since, _SHORT],
                    decay[since, _LONG],
                )
                out[18, row], out[19, row] = np.exp(-3 * due), np.log1p(due)
                out[20, row] = last[c] == last_day
                out[21, row] = np.arcsinh(units[c, 2] * decay[since, _SHORT])
