"""A forecast's tables by item, zone, category and week."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nf_spark.decisions.forecasting.noise import Expected, bounds
from nf_spark.decisions.forecasting.predicted import Predicted
from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.outlook.category import log_lift
from nf_spark.decisions.outlook.money import Costs
from nf_spark.decisions.outlook.others import recent_weeks
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.decisions.outlook.publish import dates
from nf_spark.decisions.outlook.steady import MEASURES
from nf_spark.decisions.trust import Trust, as_text

# The relative variance of the level of an item that the model lacks: such items come and go.
_FALLBACK_VARIANCE = 0.5


@dataclass(frozen=True, eq=False)
class ForecastTables:
    """`predicted` is of the catalogue's rows `modelled`, and `others` is from `other_items`. Arrays [weeks, items] have
    both kinds, in the order of `labels`.
    """

    outlook: Outlook
    predicted: Predicted
    modelled: np.ndarray
    others: pd.DataFrame
    costs: Costs
    trust: Trust

    @cached_property
    def labels(self) -> pd.DataFrame:
        """In order of category. The index is each one's place among the modelled items and then the others."""
        ours = self.outlook.study.labels(self.modelled).assign(in_model=True)
        theirs = self.others.assign(in_model=False, name=self.others.name.fillna(""))[ours.columns]
        return pd.concat([ours, theirs], ignore_index=True).sort_values("category", kind="stable")

    def _joined(self, ours: np.ndarray, theirs: np.ndarray | float) -> np.ndarray:
        theirs = np.broadcast_to(theirs, (*ours.shape[:-1], len(self.others)))
        return np.concatenate([ours, theirs], -1)[..., self.labels.index]

    @cached_property
    def _fallback(self) -> np.ndarray:
        """[units and revenue, weeks, others] Their recent mean, in proportion to the trips."""
        _, day, trips = self.outlook.study.visited()
        weeks = recent_weeks(self.outlook)
        usual = trips[day >= self.outlook.origin - 7 * weeks].sum() / weeks
        units = np.outer(self._trips / usual, self.others.units)
        return np.stack([units, units * self.others.price.to_numpy()])

    @property
    def _trips(self) -> np.ndarray:
        return self.outlook.seasons.trips.reshape(-1, 7).sum(1)

    @cached_property
    def _cost(self) -> np.ndarray:
        return self.costs.on_days(self.labels.item_id, self.outlook.week_starts)

    @cached_property
    def _sales(self) -> list[np.ndarray]:
        """[measures, weeks, items] Under the plan, and at the baseline."""
        sides = (self._joined(one, self._fallback) for one in (self.predicted.planned, self.predicted.baseline))
        return [np.stack([units, revenue, revenue - units * self._cost]) for units, revenue in sides]

    @cached_property
    def _expected(self) -> Expected:
        (units, *_), (baseline, *_), found = *self._sales, self.predicted
        spread = (
            self._joined(found.dispersion, self.others.dispersion),
            self._joined(found.level_variance, _FALLBACK_VARIANCE),
        )
        return Expected.of(units, log_lift(units, baseline), *spread)

    @cached_property
    def _shocks(self) -> tuple[float, float, float]:
        starts = _starts(self.outlook.study.catalogue.category_of[self.modelled])
        return self.predicted.shocks(starts, self.outlook.settings.forecast.level)

    def _by_week(self, rows: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """The `rows` once for each week, with these columns [weeks, rows]."""
        weeks = dates(self.outlook.week_starts)
        table = rows.iloc[np.arange(len(rows)).repeat(len(weeks))].reset_index(drop=True)
        return table.assign(week=np.tile(weeks, len(rows)), **{name: one.T.ravel() for name, one in columns.items()})

    @cached_property
    def flags(self) -> pd.DataFrame:
        """A row for each of `items`."""
        assumed, by_week = self.costs.are_assumed(self.labels.item_id), []
        for week, new in enumerate(self.outlook.seasons.unprecedented):
            ours = self.trust.flags(self.modelled, self.predicted.prices[:, week], np.zeros(len(self.modelled), bool))
            flags = ours.reindex(self.labels.index, fill_value=False)
            by_week.append(
                flags.assign(assumed_cost=assumed, off_sale=self._sales[0][0, week] == 0, no_precedent=bool(new))
            )
        return pd.DataFrame(np.stack(by_week, 1).reshape(-1, by_week[0].shape[1]), columns=by_week[0].columns)

    @property
    def repriced(self) -> np.ndarray:
        """For each row of `items`, whether the plan moves its price."""
        return ~np.isnan(self._joined(self.predicted.prices[0], np.nan)).T.ravel()

    def items(self) -> pd.DataFrame:
        (planned, baseline), outlook = self._sales, self.outlook
        variance = self._expected.variance(self._shocks[0], outlook.seasons.trips_error)
        counted = self._joined(self.predicted.counted, False)
        ends = np.stack(bounds(planned[0], variance, counted, outlook.settings.forecast.level))
        columns = {"price": np.where(planned[0] > 0, safe_divide(planned[1], planned[0]), np.nan)}
        for name, total, usual in zip(MEASURES, planned, baseline, strict=True):
            # A loss on each unit turns the interval round.
            lower, upper = np.sort(ends * np.where(np.isnan(total), np.nan, safe_divide(total, planned[0])), 0)
            columns |= _measure(name, total, lower, upper, usual)
        table = self._by_week(self.labels.drop(columns="in_model"), columns)
        return table.assign(in_model=self.labels.in_model.to_numpy().repeat(outlook.weeks), flags=as_text(self.flags))

    def _sums(self, starts: np.ndarray, shock: float, whole_period: bool = False) -> dict[str, np.ndarray]:
        """The columns [weeks, runs of items]. Profit is of the items that have a cost."""
        (planned, baseline), outlook = self._sales, self.outlook
        columns: dict[str, np.ndarray] = {}
        level, trips_error = outlook.settings.forecast.level, outlook.seasons.trips_error

        def summed(values: np.ndarray) -> np.ndarray:
            sums = np.add.reduceat(np.nan_to_num(values), starts, -1)
            sums = np.where(np.logical_and.reduceat(np.isnan(values), starts, -1), np.nan, sums)
            return sums.sum(0, keepdims=True) if whole_period else sums

        for name, total, usual in zip(MEASURES, planned, baseline, strict=True):
            expected = self._expected.worth(safe_divide(total, planned[0])).summed(starts)
            variance, mean = expected.variance(shock, trips_error), summed(total)
            if whole_period:
                # The noise of purchases is independent from week to week. The other errors may all last.
                variance = (expected.noise.sum(0) + np.sqrt(variance - expected.noise).sum(0) ** 2)[None]
            margin = ndtri((1 + level) / 2) * np.sqrt(variance)
            ends = [mean - margin, mean + margin] if name == "profit" else bounds(mean, variance, False, level)
            columns |= _measure(name, mean, ends[0], ends[1], summed(usual))
        costed = planned[1] * ~np.isnan(self._cost), planned[1] * self.labels.in_model.to_numpy()
        shares = (safe_divide(summed(part), columns["revenue"]) for part in costed)
        return columns | dict(zip(("share_with_cost", "share_in_model"), shares, strict=True))

    def categories(self) -> pd.DataFrame:
        starts = _starts(pd.factorize(self.labels.category)[0])
        return self._by_week(self.labels[["category"]].iloc[starts], self._sums(starts, self._shocks[1]))

    def _whole(self, whole_period: bool) -> dict[str, np.ndarray]:
        # With few categories, their own shocks do not average out.
        shock = np.hypot(self._shocks[2], self._shocks[1] / np.sqrt(self.labels.category.nunique()))
        return {name: one[:, 0] for name, one in self._sums(np.zeros(1, int), shock, whole_period).items()}

    def weeks(self) -> pd.DataFrame:
        seasons = self.outlook.seasons
        calendar = {"trips": self._trips, "holidays": seasons.holidays, "no_precedent": seasons.unprecedented}
        return pd.DataFrame({"week": dates(self.outlook.week_starts)} | self._whole(False) | calendar)

    def total(self) -> pd.DataFrame:
        first, last = dates(self.outlook.origin + np.array([0, 7 * self.outlook.weeks - 1]))
        return pd.DataFrame({"first_day": first, "last_day": last} | self._whole(True))

    def zones(self) -> pd.DataFrame:
        """The modelled items, wherever they sell. It may be long, so it is kept narrow."""
        outlook, found = self.outlook, self.predicted
        cell = week, zone, item = np.nonzero(found.by_zone[0] + found.by_zone[2])
        units, revenue, baseline = (one[cell] for one in found.by_zone)
        expected = Expected.of(units, log_lift(units, baseline), found.dispersion[item], found.level_variance[item])
        variance = Expected._make(one[None] for one in expected).variance(self._shocks[0], weeks_ahead=week + 1)[0]
        lower, upper = bounds(units, variance, found.counted[item], outlook.settings.forecast.level)
        profit = revenue - units * self._cost[:, np.argsort(self.labels.index)][week, item]
        numbers = _measure("units", units, lower, upper, baseline) | {"revenue": revenue, "profit": profit}
        labels = outlook.study.labels(self.modelled).astype("category").iloc[item].reset_index(drop=True)
        return labels.assign(
            zone=pd.Categorical.from_codes(zone, outlook.study.market.zone_names(outlook.zones)),
            week=pd.Categorical.from_codes(week, dates(outlook.week_starts)),
            **{name: one.astype(np.float32) for name, one in numbers.items()},
        )


def _starts(group: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(group, prepend=-1))


def _measure(
    name: str, total: np.ndarray, lower: np.ndarray, upper: np.ndarray, baseline: np.ndarray
) -> dict[str, np.ndarray]:
    found = {"": total, "_lower": lower, "_upper": upper, "_baseline": baseline, "_lift": total - baseline}
    return {name + part: values for part, values in found.items()}
