"""The `coupons` step."""

import logging
import math
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nf_spark.decisions.campaign.budget import high_end_spend, in_control, within_budget
from nf_spark.decisions.campaign.offers import OfferSearch, terms_of
from nf_spark.decisions.outlook.money import Costs
from nf_spark.decisions.outlook.others import other_items
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.decisions.outlook.publish import dates, publish
from nf_spark.decisions.outlook.steady import trips_for
from nf_spark.decisions.trust import Trust, as_text, flag_notes
from nf_spark.errors import NFSparkError
from nf_spark.evaluation.tables import Tables
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike
from nf_spark.tables import SmallTable

log = logging.getLogger(__name__)

# Below this share of the budget, a note says that money is left.
_MOSTLY_SPENT = 0.9


@claims_out
def coupons(
    model: PathLike, panel: PathLike, out: PathLike | None = None, settings: SettingsLike = None, *, budget: float
) -> Tables:
    """The coupons that are expected to earn most, valid from the day after the panel's last trip. Even the high end of
    their spend is within the `budget`, and money is left over if too few of them pay.

    The tables are send; control, with the offers that a random group does not get; offers, with both; and total.
    They are also written to `out` if it is given.
    """
    resolved = load_settings(settings)
    return coupons_for(Outlook.open(model, panel, resolved, math.ceil(resolved.coupons.days / 7)), budget, out)


def coupons_for(outlook: Outlook, budget: float, out: PathLike | None) -> Tables:
    if isinstance(budget, bool) or not isinstance(budget, Real) or not 0 <= budget < math.inf:
        raise NFSparkError(f"The budget must be an amount of money, of 0 or more, not {budget!r}.")
    study, settings, wanted = outlook.study, outlook.settings, outlook.settings.coupons
    categories, costs = (
        study.categories(wanted.categories, "coupons.categories"),
        Costs.of(outlook, other_items(outlook)),
    )
    ids = study.catalogue.items.item_id
    costs.require(considered := ids.iloc[study.items_of(categories)], "Choosing coupons")
    cost, (opt_outs, notes) = costs.mean(ids, outlook.days[: wanted.days]), _opt_outs(outlook)

    log.info("Looking for coupons among %s items", f"{len(considered):,}")
    terms = outlook.each(partial(terms_of, cost, trips_for(len(considered))), categories)
    search = OfferSearch(outlook, dict(zip(categories, terms, strict=True)), cost, opt_outs)
    if not (parts := study.map_reduce(search, categories)["offers",]):
        raise NFSparkError("Every recent household has opted out, so there is nobody to send a coupon to.")
    found = pd.concat(parts).sort_values(["household_id", "item", "discount"], ignore_index=True)
    found["control"] = in_control(found.household_id, wanted.control, wanted.seed)
    chosen = within_budget(found, budget, wanted.per_household).sort_values("gain", ascending=False, ignore_index=True)

    item, z = chosen["item"].to_numpy(int), ndtri((1 + settings.intervals.level) / 2)
    labels, margin = study.labels(item), z * (chosen.gain - chosen.sure_gain)
    flags = Trust(study, settings).flags(
        item, (chosen.price * (1 - chosen.discount)).to_numpy(float), costs.are_assumed(labels.item_id)
    )
    first, last = dates(outlook.origin + np.array([0, wanted.days - 1]))
    offers = chosen[["household_id"]].join(labels).assign(start=first, end=last)
    offers = offers.join(chosen[["price", "discount", "units", "extra_units", "spend", "gain"]])
    offers = offers.assign(gain_lower=chosen.gain - margin, gain_upper=chosen.gain + margin, flags=as_text(flags))
    sent, held = ~chosen.control, chosen.control
    total = {
        "budget": budget,
        "coupons": int(sent.sum()),
        "households": chosen.household_id[sent].nunique(),
        "control_households": chosen.household_id[held].nunique(),
        "spend": chosen.spend[sent].sum(),
        "spend_high": high_end_spend(chosen[sent]),
        # The model's errors may all go one way, so the intervals add up.
        **offers[["gain", "gain_lower", "gain_upper"]][sent].sum(),
    }
    tables = {
        "send": offers[sent].reset_index(drop=True),
        "control": offers[held].reset_index(drop=True),
        "offers": offers.assign(control=chosen.control),
        "total": pd.DataFrame([total]),
    }
    if found.empty:
        notes.append("No coupon is expected to pay, so the budget is left unspent.")
    elif total["spend_high"] < _MOSTLY_SPENT * budget:
        notes.append(f"{1 - total['spend'] / budget:.0%} of the budget should be left: no further coupon pays or fits.")
    notes += [*costs.notes(considered), *flag_notes(flags, labels.item_id.to_numpy(), "items with coupons")]
    facts = {"coupons": wanted.model_dump(mode="json"), "level": settings.intervals.level}
    return publish("coupons", outlook, tables, out, notes, total, facts, exact=["offers"])


def _opt_outs(outlook: Outlook) -> tuple[frozenset[str], list[str]]:
    """An id that has lost its leading zeros would silently get a coupon, so that is refused."""
    settings, panel = outlook.settings, outlook.study.panel
    if settings.coupons.opt_outs is None:
        return frozenset(), []
    given = SmallTable(
        settings.coupons.opt_outs, "coupons.opt_outs", ["household_id"], ["household_id"], settings.files
    )
    ids, known = given.ids("household_id", True), panel.household_table(list(panel.shards))["household_id"].to_pandas()
    unknown = ~ids.isin(known)
    alike = unknown & ids.str.lstrip("0").isin(known.str.lstrip("0"))
    given.refuse(alike, "the panel has this household only with other leading zeros. Keep ids as text.")
    return frozenset(ids), [
        f"{ids[~unknown].nunique():,} of the {ids.nunique():,} households that opted out are in the panel."
    ]
