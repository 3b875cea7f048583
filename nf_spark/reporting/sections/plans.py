"""The forecast, and the decisions about the weeks ahead."""

from collections.abc import Callable, Iterator

import pandas as pd
from matplotlib.axes import Axes

from nf_spark.reporting.blocks import MOST_ROWS, Cell, Figure, Heading, PageBlock, Row, Table
from nf_spark.reporting.drawing import INK, MUTED, chart
from nf_spark.reporting.models import SeriesStyle
from nf_spark.reporting.parts import Part
from nf_spark.reporting.results import Results
from nf_spark.reporting.wording import number, printable

_LEAST_LOSS, _LOWEST_SELLERS = (
    SeriesStyle("Least loss", INK, "o"),
    SeriesStyle("Lowest sellers", MUTED, "s", dashed=True),
)
_WHOLE, _MONEY, _CHANGE = ",.0f", ",.2f", "+,.2f"
# By column of the file, its heading and its format. Text has none, and comes first.
Columns = dict[str, tuple[str, str]]


def blocks(results: Results) -> Iterator[PageBlock]:
    kinds: dict[str, tuple[str, Callable[[Part], Iterator[PageBlock | None]]]] = {
        "optimise": ("Prices", _prices),
        "forecast": ("Forecast", _forecast),
        "promotions": ("Past promotions", _promotions),
        "coupons": ("Coupons", _coupons),
        "delist": ("Range", _range),
    }
    for kind, (title, shown) in kinds.items():
        if part := results.first(kind):
            currency = [f"Money is in {part.manifest['currency']}."] * bool(part.manifest["currency"])
            yield Heading(title, printable(" ".join([*currency, *part.manifest["notes"]])))
            yield from filter(None, shown(part))
        elif kind == "forecast" or kind in results.skipped:
            yield results.missing(kind, f"{title}: there is no result.")


def _table(
    part: Part,
    file: str,
    title: str,
    caption: str,
    columns: Columns,
    pick: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy,
) -> Table | None:
    if (table := part.table(file)).empty or (table := pick(table).head(MOST_ROWS)).empty:
        return None
    columns = {name: one for name, one in columns.items() if name in table and table[name].notna().any()}

    def cell(row: dict[str, object], name: str, form: str) -> Cell | str:
        text = {key: printable(str(row[key])) if pd.notna(row.get(key)) else "" for key in (name, "name", "flags")}
        if name == "item_id":
            flags = [flag.replace("_", " ") for flag in text["flags"].split() if flag != "assumed_cost"]
            return Cell(text["name"] or "Item", text[name], flag=", ".join(flags))
        return number(row[name], form) if form else text[name]  # type: ignore[arg-type]

    rows: list[Row] = [
        [cell(row, name, form) for name, (_, form) in columns.items()] for row in table.to_dict("records")
    ]
    header, labels = [heading for heading, _ in columns.values()], sum(not form for _, form in columns.values())
    return Table(title, caption, header, rows, labels, shown=8, source=f"{part.name}/{file}")


def _ranged(name: str, heading: str, form: str) -> Columns:
    return {name: (heading, form), f"{name}_lower": ("From", form), f"{name}_upper": ("To", form)}


def _prices(part: Part) -> Iterator[PageBlock | None]:
    columns = {
        "item_id": ("Item", ""),
        "zone": ("Zone", ""),
        "rule": ("Binding rule", ""),
        "old_price": ("Today", _MONEY),
    }
    columns |= {"price": ("New price", _MONEY), "units_change": ("Units", "+,.1f"), **_ranged("gain", "Gain", _CHANGE)}
    caption = "A gain is what the one change adds, with its rivals' sales and given the others."
    yield _table(part, "plan.csv", "Prices to change", caption, columns)
    measure = "revenue" if part.manifest["objective"] == "revenue" else "profit"
    columns = {
        "category": ("Category", ""),
        "changed_prices": ("Changes", _WHOLE),
        "average_price_change": ("Average price", "+.1%"),
    }
    columns |= {measure: (f"{measure.title()} today", _WHOLE), **_ranged(f"{measure}_change", "Change", "+,.0f")}
    caption = "All of a category's changes together."
    yield _table(
        part,
        "categories.csv",
        "By category",
        caption,
        columns,
        lambda rows: rows.nlargest(MOST_ROWS, f"{measure}_change"),
    )


def _forecast(part: Part) -> Iterator[PageBlock | None]:
    columns = {
        "week": ("Week from", ""),
        "holidays": ("Holidays", ""),
        "no_precedent": ("Never seen", ""),
        "units": ("Units", _WHOLE),
    }
    columns |= _ranged("revenue", "Revenue", _WHOLE) | {"profit": ("Profit", _WHOLE)}
    caption = f"With {part.manifest['level']:.0%} predictive intervals, " + (
        "under the plan." if part.manifest["planned"] else "at regular prices and without promotions."
    )
    yield _table(part, "weeks.csv", "Week by week", caption, columns)
    columns = {
        "method": ("Method", ""),
        "total_error": ("Error in all", "+.1%"),
        "absolute_error": ("Error by item and week", ".0%"),
    }
    columns |= {"relative_deviance": ("Relative deviance", ".2f"), "coverage": ("Within the interval", ".0%")}
    caption = (
        "The last weeks, at the prices that they had. All but the first figure are of items that sell 5 a week or more."
    )
    yield _table(part, "backtest.csv", "Backtest", caption, columns)


def _promotions(part: Part) -> Iterator[PageBlock | None]:
    columns = {"item_id": ("Item", ""), "start": ("Start", ""), "verdict": ("Verdict", ""), "units": ("Sold", _WHOLE)}
    columns |= {
        "baseline_units": ("Baseline", _WHOLE),
        "rivals_lost_units": ("Rivals lost", _WHOLE),
        "dip_units": ("Dip", _WHOLE),
    }
    columns |= _ranged("net_profit", "Net profit", "+,.0f")
    caption = "Net profit is after what rivals lost, the dip afterwards, and any funding and fixed costs."
    yield _table(
        part, "events.csv", "The largest events", caption, columns, lambda rows: rows.nlargest(MOST_ROWS, "units")
    )


def _coupons(part: Part) -> Iterator[PageBlock | None]:
    columns = {
        "coupons": ("Coupons", _WHOLE),
        "households": ("Households", _WHOLE),
        "control_households": ("Control group", _WHOLE),
    }
    columns |= {"budget": ("Budget", _MONEY), "spend": ("Spend", _MONEY), "spend_high": ("High end", _MONEY)}
    caption = "The gain is in profit, after the spend. The coupons are in send.csv."
    yield _table(part, "total.csv", "The campaign", caption, columns | _ranged("gain", "Gain", _CHANGE))


def _range(part: Part) -> Iterator[PageBlock | None]:
    measure, curve = part.manifest["measure"], part.table("curve.csv")

    def draw(axes: Axes) -> None:
        axes.plot(curve["items"], curve[f"{measure}_lost"], color=INK, linewidth=2)
        axes.plot(curve["items"], curve[f"lowest_sellers_{measure}_lost"], color=MUTED, linestyle=(0, (4, 2)))
        axes.set_xlabel("Items delisted")
        axes.yaxis.set_major_formatter("{x:,.0f}")

    if len(curve) > 1:
        title, caption = (
            f"{measure.title()} lost",
            "After substitution. Below zero, shoppers switch to items that earn more.",
        )
        yield Figure(
            "The loss curve",
            caption,
            [chart(title, f"{title}, by items delisted.", draw, 2.6)],
            [_LEAST_LOSS, _LOWEST_SELLERS],
        )
    columns = {"item_id": ("Item", ""), "category": ("Category", ""), "units": ("Units", ",.1f")}
    columns |= {
        "kept_in_category": ("Kept in category", ".0%"),
        f"{measure}_lost": (f"{measure.title()} lost", _CHANGE),
    }
    columns |= {"baskets_at_risk": ("Baskets at risk", _WHOLE)}
    caption = "Baskets at risk is the revenue of the trips on which loyal buyers take the item."
    yield _table(part, "items.csv", "The first to go", caption, columns, lambda rows: rows[rows.delist])
