"""The part of `run` that looks ahead: it continues the fit on all weeks, and decides with the result."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

from nf_spark.decisions.campaign.coupons import coupons_for
from nf_spark.decisions.delisting.delist import delist_for
from nf_spark.decisions.forecasting.forecast import forecast_of
from nf_spark.decisions.outlook.outlook import PAST_WEEKS, Outlook
from nf_spark.decisions.pricing.optimise import optimise_for
from nf_spark.decisions.review.promotions import promotions_of, weeks_needed
from nf_spark.estimators.estimator import Estimator
from nf_spark.panel.read import Panel
from nf_spark.settings.schema import Settings
from nf_spark.steps.update import continue_fit
from nf_spark.storage import Place

FINAL_MODEL = "final-model"


def plan_ahead(
    scored: Estimator,
    panel: Panel,
    folder: Place,
    settings: Settings,
    optional: Callable[[str], AbstractContextManager[None]],
) -> None:
    """The forecast's backtest is of the `scored` model, which has not seen the test weeks."""
    if not (steps := _wanted(scored, panel, settings)):
        return
    model, asked = scored, settings.run
    if panel.split_by_time:
        with optional(FINAL_MODEL):
            model = continue_fit(scored, panel, folder / FINAL_MODEL, settings)

    def ahead(weeks: int, looks_back: int = PAST_WEEKS) -> Outlook:
        return Outlook.open(model, panel, settings, weeks, looks_back)

    def forecast(out: Place) -> None:
        outlook = ahead(asked.weeks)
        forecast_of(outlook, None, out, replace(outlook, model=scored))

    take: dict[str, Callable[[Place], object]] = {
        "forecast": forecast,
        "optimise": lambda out: optimise_for(ahead(asked.weeks), out),
        "promotions": lambda out: promotions_of(ahead(1, weeks_needed(settings)), out),
        "coupons": lambda out: coupons_for(ahead(math.ceil(settings.coupons.days / 7)), asked.coupon_budget or 0, out),
        "delist": lambda out: delist_for(ahead(settings.delist.weeks), out),
    }
    for step in steps:
        with optional(step):
            take[step](folder / step)


def _wanted(model: Estimator, panel: Panel, settings: Settings) -> list[str]:
    """What is `auto` is done for a panel that is split by time, and a price plan only if its objective can be told."""
    asked, can = settings.run, panel.split_by_time and model.has_price_term
    has_costs = (
        settings.costs.path or settings.costs.margin or ("cost" in panel.items and panel.items.cost.notna().any())
    )
    wanted = {
        "forecast": can if asked.forecast == "auto" else asked.forecast,
        "optimise": can and (has_costs or not settings.optimise.weights[2])
        if asked.optimise == "auto"
        else asked.optimise,
        "promotions": asked.promotions,
        "coupons": asked.coupon_budget,
        "delist": asked.delist,
    }
    return [step for step, chosen in wanted.items() if chosen]
