"""The finding that opens the page: what to do in the weeks ahead, what it should earn, and how sure that is."""

from collections.abc import Iterator
from typing import Any

from nf_spark.reporting.finding import Finding
from nf_spark.reporting.parts import Part
from nf_spark.reporting.results import Results
from nf_spark.reporting.wording import count, known, number

_WARNINGS = {
    "assumed_cost": "on an assumed cost",
    "failed_placebo": "on a category that fails a placebo test",
    "far_price": "on a price that the data has not seen",
    "zones_differ": "on one price for zones that differ today",
    "uncertain_prices": "on poorly known shelf prices",
}


def money(part: Part, value: float, sign: str = "") -> str:
    return f"{number(value, sign + (',.0f' if abs(value) >= 20 else ',.2f'))} {part.manifest['currency']}".strip()


def _ranged(part: Part, row: dict[str, Any], name: str, sign: str = "") -> str:
    form = sign + (",.0f" if abs(row[name]) >= 20 else ",.2f")
    ends = " to ".join(number(row[f"{name}_{end}"], form) for end in ("lower", "upper"))
    return f"{money(part, row[name], sign)} ({part.manifest['level']:.0%} interval {ends})"


def _totals(results: Results, kind: str) -> Iterator[tuple[Part, list[dict[str, Any]]]]:
    if (part := results.first(kind)) and len(table := part.table("total.csv")):
        yield part, table.to_dict("records")


def advice(results: Results) -> Finding:
    points, prices = [*_forecast(results), *_other_decisions(results)], next(_totals(results, "optimise"), None)
    if prices is None:
        note = results.missing("optimise", "No price plan was made. For profit, it needs costs.")
        return Finding("plain" if points else "absent", note.text, points, command=note.command)
    part, (row,) = prices
    if not row["changed_prices"]:
        return Finding("plain", "Keep the regular prices: within the rules, no change gains for certain.", points)
    measure = "revenue" if part.manifest["objective"] == "revenue" else "profit"
    raised, weeks = row["raised_prices"], count(part.manifest["weeks"], "week")
    answer = (
        f"Raise {count(raised, 'regular price')} and lower {row['changed_prices'] - raised:,}, of {row['prices']:,} "
        f"considered. Over {weeks} that should change {measure} by {_ranged(part, row, f'{measure}_change', '+')}."
    )
    effects = (
        f"Their {measure} is {money(part, row[measure])} at today's prices. The average price moves by "
        f"{number(row['average_price_change'], '+.1%')} and units by "
        f"{number(row['units_change'] / row['units'], '+.1%')}."
    )
    flags = part.table("plan.csv").reindex(columns=["flags"])["flags"].fillna("").astype(str)
    doubts = [
        f"{n:,} of the changes rest {why}." for flag, why in _WARNINGS.items() if (n := flags.str.contains(flag).sum())
    ]
    doubts += [note for note in part.manifest["notes"] if "go to the cap" in note] + results.convergence_warnings
    sure = row[f"{measure}_change_lower"] > 0 and not doubts
    caution = [("Take care", " ".join(doubts))] if doubts else []
    return Finding("good" if sure else "unclear", answer, [("Prices", effects), *caution, *points])


def _forecast(results: Results) -> Iterator[tuple[str, str]]:
    for part, (row,) in _totals(results, "forecast"):
        offers = "Under the plan" if part.manifest["planned"] else "At regular prices and without promotions"
        period = f"from {row['first_day']} to {row['last_day']}"
        text = f"{offers}, the panel's households should spend {_ranged(part, row, 'revenue')} {period}."
        if known(row["all_sales_factor"]) and round(row["all_sales_factor"], 2) > 1:
            text += f" All receipts come to {row['all_sales_factor']:.2f} times theirs."
        yield "Forecast", " ".join([text, *(note for note in part.manifest["notes"] if "no precedent" in note)])
        for test in part.table("backtest.csv").head(1).to_dict("records"):
            error, deviance = number(test["total_error"], "+.1%"), number(test["relative_deviance"], ".2f")
            text = f"A forecast of the last {count(test['weeks'], 'week')} was off by {error} in all."
            if known(test["coverage"]):
                text += (
                    f" For items that sell often, its deviance was {deviance} times a moving average's, and "
                    f"{test['coverage']:.0%} of their weeks fell within its {part.manifest['level']:.0%} intervals."
                )
            yield "Backtest", text


def _other_decisions(results: Results) -> Iterator[tuple[str, str]]:
    for _, (row,) in _totals(results, "promotions"):
        verdicts = f"{row['paid']:,} clearly paid and {row['lost']:,} clearly lost money"
        yield (
            "Promotions",
            f"Of {count(row['events'], 'past event')}, {verdicts if known(row['net_profit']) else 'none has a cost'}.",
        )
    for part, (row,) in _totals(results, "coupons"):
        spend, gain = money(part, row["spend"]), _ranged(part, row, "gain", "+")
        text = f"Send {row['coupons']:,}, for about {spend}, to gain {gain} after that."
        yield "Coupons", text if row["coupons"] else "Send none: none is expected to pay within the budget."
    for part, (ours, theirs) in _totals(results, "delist"):
        measure = part.manifest["measure"]
        change, other = (money(part, -row[f"{measure}_lost"], "+") for row in (ours, theirs))
        yield (
            "Range",
            f"Delisting {count(ours['items'], 'item')} should change {measure} by {change}, "
            f"against {other} for as many of the lowest sellers. Neither counts baskets that go elsewhere.",
        )
