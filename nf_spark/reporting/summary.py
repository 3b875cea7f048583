"""The findings that lead the page, in plain words."""

import math

import pandas as pd
from scipy.special import bdtrc

from nf_spark.reporting.advice import advice
from nf_spark.reporting.agreement import checked, pooled
from nf_spark.reporting.blocks import Note
from nf_spark.reporting.finding import Finding, Tone
from nf_spark.reporting.results import Results
from nf_spark.reporting.sections.targeting import cost_sentence, coupon
from nf_spark.reporting.wording import count, estimate, known, listing, number, verdict

_NAMED = 5
# The shop's numbers: errors in all and in the median category within these, for at least this share of revenue.
_TOTAL_ERROR, _CATEGORY_ERROR, _MODELLED_SHARE = 0.05, 0.10, 0.5


def summarise(results: Results) -> dict[str, Finding]:
    """By the section that has the evidence."""
    return {
        "plans": advice(results),
        "sales": _sales(results),
        "fit": _fit(results),
        "placebo": _placebo(results),
        "elasticities": _elasticities(results),
        "targeting": _targeting(results),
    }


def _absent(note: Note) -> Finding:
    return Finding("absent", note.text, command=note.command)


def _sales(results: Results) -> Finding:
    if not (row := results.reconciliation):
        return _absent(results.missing("evaluate", "Predictions were not set against sales."))
    share, period = row["modelled_revenue_share"], f"{row['first_day']} to {row['last_day']}"
    coverage = "The panel does not say what share of the shop's revenue it holds."
    if known(share):
        scope = f"from {period}" if row["share_of"] == "these days" else "in the log"
        coverage = f"The model covers {number(share, '.1%')} of the revenue {scope}."
    errors = {name: number(row[f"{name}_error"], "+.1%") for name in ("units", "revenue")}
    medians = {name: row[f"median_category_{name}_error"] for name in errors}
    points = [("", "The predictions are estimates from a sample.")] if row["estimated"] else []
    if row["sold_in"] != "units":
        answer = f"{coverage} It counts purchases and not units, and is off by {errors['units']} on held-out trips."
        return Finding("unclear", answer, [("", row["note"]), *points])

    for name, basis in (("revenue", f" at {row['revenue_at']}"), ("units", "")):
        text = f"{number(row[f'predicted_{name}'])} predicted against {number(row[name])}{basis}."
        if known(medians[name]):
            text += f" The median category is off by {number(medians[name], '.1%')}."
        points.insert(0, (name.title(), text))
    answer = f"{coverage} Its held-out units are off by {errors['units']} and revenue by {errors['revenue']}."
    if row["predicted_in"] != "units":
        return Finding("bad", answer, [("", row["note"]), *points])
    worst = max(abs(row[f"{name}_error"]) for name in errors)
    close = worst <= _TOTAL_ERROR and all(error <= _CATEGORY_ERROR for error in medians.values())
    tone: Tone = "good" if close and not share < _MODELLED_SHARE else "unclear" if worst <= 2 * _TOTAL_ERROR else "bad"
    return Finding(tone, answer, points)


def _sides(results: Results, leads: pd.DataFrame) -> list[list[str]]:
    """The rivals that the main model clearly beats, cannot be told from, and clearly trails."""
    signs = {results.models[name].label: verdict(*row) for name, row in zip(leads.index, leads.to_numpy(), strict=True)}
    return [[label for label, sign in signs.items() if sign == side] for side in (1, 0, -1)]


def _fit(results: Results) -> Finding:
    if results.evaluation is None:
        return _absent(results.missing("evaluate", "No model has been scored."))
    main, leads = results.models[results.models.scored[0]].label, results.leads("fit_differences", measure="total_ll")
    sampled = [("", results.sample_note)] if results.sample_note else []
    if leads.empty:
        note = results.missing("baselines", f"{main} was not compared with a baseline.")
        fit = results.scores("fit")
        own = fit[(fit.model == results.models.scored[0]) & (fit.split == results.evaluation.manifest["split"])].iloc[0]
        score = (
            f"On held-out trips its log-likelihood is {estimate(own.total_ll, own.total_ll_se)} per purchase, "
            f"and it predicts {number(own.predicted_over_actual, '.0%')} of actual purchases."
        )
        return Finding("plain", note.text, [("", score), *sampled], command=note.command)

    beaten, level, better = _sides(results, leads)
    tone: Tone = "bad" if better else "unclear" if level else "good"
    rivals = listing(beaten) if len(beaten) < 3 else f"all {len(beaten)} baselines"
    answer = {
        "good": f"{main} predicts held-out trips better than {rivals}.",
        "unclear": f"{main} is not clearly better than {listing(level)} on held-out trips.",
        "bad": f"{main} predicts held-out trips worse than {listing(better)}.",
    }[tone]
    gap, error = leads.iloc[0]
    rival, lead = results.models[leads.index[0]].label, f"{estimate(gap, error, '+')} in log-likelihood per purchase"
    closest = f"It differs from the best baseline, {rival}, by {lead}."
    if verdict(gap, error):
        change = f"{abs(math.expm1(gap)):.1%} {'more' if gap > 0 else 'less'}"
        closest = f"The best baseline is {rival}. The model gives {change} probability to what happened ({lead})."
    points = [("", closest)]
    if tone != "good" and beaten:
        points.append(("", f"It does clearly beat {listing(beaten)}."))
    if len(events := results.leads("counterfactual_differences", event="own_price", level="individual", items="all")):
        sides = zip(("ahead of", "not clearly different from", "behind"), _sides(results, events), strict=True)
        said = [
            f"{word} {listing(names) if len(names) < 3 else f'{len(names)} baselines'}"
            for word, names in sides
            if names
        ]
        points.append(("", f"In weeks when an item's price changed, it is {', and '.join(said)}."))
    return Finding(tone, answer, [*points, *sampled])


def _placebo(results: Results) -> Finding:
    if (part := results.first("placebo")) is None:
        return _absent(results.missing("placebo", "The placebo tests were not run."))
    tests, level, failing = results.placebo_tests, part.manifest["placebo"]["level"], results.failing
    if tests.empty:
        return Finding("unclear", "No placebo test could be run, so the price effects are unchecked.")
    # As if a category's tests were independent, which if anything overstates what chance does.
    chance = 1 - (1 - level) ** tests.groupby("category").size()
    tested, expected = count(len(chance), "category", "categories"), f"chance alone would fail about {chance.sum():.1f}"
    if failing.empty:
        support = "That supports reading the price effects as causal, though it cannot prove it."
        return Finding(
            "good", f"No category fails the placebo tests, of {len(chance):,} tested; {expected}.", [("", support)]
        )
    beyond_chance = bdtrc(len(failing) - 1, len(chance), chance.mean()) < 0.05
    meaning = (
        "That is more than chance explains. In these categories demand moves with price changes that did not happen, "
        "so do not read their price effects as causal."
        if beyond_chance
        else "That many could be chance, but treat their price effects with care."
    )
    answer = f"{len(failing):,} of {tested} {'fails' if len(failing) == 1 else 'fail'} a placebo test; {expected}."
    return Finding(
        "bad" if beyond_chance else "unclear", answer, [("", meaning), ("Failing", f"{listing(failing, 6)}.")]
    )


def _elasticities(results: Results) -> Finding:
    if not results.elasticities:
        return _absent(results.missing("elasticities", "Elasticities were not computed."))
    if (own := results.own_elasticities).empty:
        return Finding("unclear", "No item has an elasticity that rests on its own price changes.")
    top, median = own.head(_NAMED), own.elasticity.median()
    ranking = [
        (product, results.category(row.category), number(row.elasticity, ".1f"))
        for product, row in zip(results.products(top.item_id), top.itertuples(), strict=True)
    ]
    answer = (
        f"A 1% price rise changes sales by {number(top.elasticity.iloc[0], '+.1f')}% for the most elastic item, "
        f"and by {number(median, '+.1f')}% for the median one."
    )
    points = [("", text) for text in (_agreement(results), results.promotion_caveat) if text]
    if not len(results.placebo_tests):
        points.append(("", "No placebo test has checked these figures."))
    source = results.elasticities[0].manifest
    if results.model is None or source["model_id"] != results.model.manifest["id"]:
        points.append(("", f"The figures are those of {results.models[source['model']].label}."))
    elif results.convergence_warnings:
        return Finding("unclear", answer, [*(("", text) for text in results.convergence_warnings), *points], ranking)
    return Finding("plain", answer, points, ranking)


def _agreement(results: Results) -> str:
    if (table := checked(results.regression)).empty:
        return ""
    overall, names = pooled(table), results.disagreeing
    return (
        f"For the best sellers, the model gives {number(overall.model, '.2f')} and a plain regression "
        f"{'with promotions ' * known(overall.with_promotions)}{estimate(overall.reference, overall.reference_se)}. "
        f"They disagree in {len(names):,} of {count(len(table), 'category', 'categories')}"
        + (f": {listing(names)}." if len(names) else ".")
    )


def _targeting(results: Results) -> Finding:
    if (part := results.first("target")) is None:
        return _absent(results.missing("target", "The coupon study was not run."))
    main, points = part.manifest["models"][0], []
    predicted, held_out = (
        table[table.model == main] if len(table := part.table(f"{name}_gains.csv")) else table
        for name in ("predicted", "held_out")
    )
    if len(predicted):
        truth = part.manifest["truth"]
        judge = "the model" if truth == main else results.models[truth].label
        points.append((f"Predicted by {judge}", _forecast(predicted.set_index("strategy"), coupon(part))))
    tone: Tone = "unclear"
    answer = "No held-out trips could check the gain from targeting, so it is only a prediction."
    if len(held_out):
        row = held_out.iloc[0]
        outcomes: dict[int, tuple[Tone, str]] = {
            1: ("good", "earn more than"),
            0: ("unclear", "do not clearly beat"),
            -1: ("bad", "earn less than"),
        }
        tone, words = outcomes[verdict(row.gain_over_one_price, row.gain_over_one_price_se)]
        answer = f"On held-out trips, prices chosen for each household {words} one price for all."
        seen = (
            f"Giving each household the better of an item's two usual prices changes profit per trip by "
            f"{estimate(row.gain_over_one_price, row.gain_over_one_price_se, '+')} against the best single price, "
            f"and by {estimate(row.gain, row.standard_error, '+')} against the other price."
        )
        points.append(("Seen on held-out trips", seen))
    return Finding(tone, answer, [*points, *(("", text) for text in [cost_sentence(part)] if text)])


def _forecast(rows: pd.DataFrame, offer: str) -> str:
    gains, own = rows.gain, rows.loc["individual"]
    if not known(own.gain):
        return f"With {offer}, random coupons earn nothing, so the gain over them has no percentage."
    text = (
        f"With {offer}, choosing them one by one changes profit by {number(own.gain, '+,.1%')} against random coupons"
    )
    if known(gains.get("demographic")):
        text += f", and choosing by demographics by {number(gains['demographic'], '+,.1%')}"
    if own.profit < own.no_coupon_profit:
        return f"{text}. But sending no coupon at all would earn more."
    return f"{text}."
