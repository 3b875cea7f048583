"""What the commands of a pricing team's week print."""

from typing import TYPE_CHECKING

from nf_spark.cli.console import ROWS_SHOWN, item_label, print_table

if TYPE_CHECKING:
    import pandas as pd

    Tables = dict[str, pd.DataFrame]

_WHOLE, _MONEY, _CHANGE = ",.0f", ",.2f", "+z,.2f"
_MEASURES = ("units", "revenue", "profit")


def _show(title: str, table: "pd.DataFrame", labels: list[str], numbers: dict[str, str]) -> None:
    """The label `item` is an item's name and id. A column without any value is left out."""
    numbers = {name: form for name, form in numbers.items() if table[name].notna().any()}
    rows = [
        [item_label(row) if name == "item" else str(row[name]) for name in labels]
        + [format(row[name], form) if row[name] == row[name] else "-" for name, form in numbers.items()]
        for row in table.to_dict("records")
    ]
    if rows:
        currency = table.currency.iloc[0]
        header = [*(name.replace("_", " ") for name in labels), *(name.replace("_", "\n") for name in numbers)]
        print_table(title + f", in {currency}" * bool(currency), header, rows, len(labels))


def _by_measure(total: "pd.DataFrame", parts: dict[str, str]) -> "pd.DataFrame":
    """A row for each measure, from the one row of `total`."""
    row, table = total.iloc[0], total[["currency"]].iloc[[0] * len(_MEASURES)].assign(measure=_MEASURES)
    table = table.assign(**{part: [row[name + suffix] for name in _MEASURES] for part, suffix in parts.items()})
    return table.dropna(subset=list(parts), how="all")


def show_forecast(tables: "Tables", level: float, planned: bool) -> None:
    weeks, total = tables["weeks"], tables["total"]
    _show("By week", weeks, ["week", "holidays"], dict.fromkeys(["trips", *_MEASURES], _WHOLE))
    parts = {"forecast": "", "lower": "_lower", "upper": "_upper"} | (
        {"baseline": "_baseline", "lift": "_lift"} if planned else {}
    )
    title = f"All {len(weeks)} weeks, with {level:.0%} intervals"
    _show(title, _by_measure(total, parts), ["measure"], dict.fromkeys(parts, _WHOLE))
    if "backtest" in tables:
        scores = {"total_error": "+.1%", "absolute_error": ".0%", "relative_deviance": ".2f", "coverage": ".0%"}
        table = tables["backtest"].assign(currency="")
        _show(f"Backtest from {table.first_day.iloc[0]}", table, ["method"], scores)


def show_prices(tables: "Tables", level: float, weeks: int) -> None:
    plan, total = tables["plan"], tables["total"]
    numbers = {"old_price": _MONEY, "price": _MONEY} | dict.fromkeys(["gain", "gain_lower", "gain_upper"], _CHANGE)
    _show("The changes that gain most", plan.head(ROWS_SHOWN), ["item", *plan.filter(["zone"]), "rule"], numbers)
    parts = {"today": "", "change": "_change", "lower": "_change_lower", "upper": "_change_upper"}
    title = f"{len(plan):,} of {total.prices.iloc[0]:,} prices change. Over {weeks} weeks, with {level:.0%} intervals"
    _show(title, _by_measure(total, parts), ["measure"], dict.fromkeys(parts, "+z,.0f") | {"today": _WHOLE})


def show_promotions(tables: "Tables") -> None:
    events = tables["events"]
    by = "net_profit" if events.net_profit.notna().any() else "lift_units"
    ranked, half = events.dropna(subset=by).sort_values(by, ascending=False), ROWS_SHOWN // 2
    shown = ranked.iloc[[*range(half), *range(-half, 0)]] if len(ranked) > ROWS_SHOWN else ranked
    numbers = {"units": _WHOLE, "baseline_units": _WHOLE, "net_profit": _CHANGE}
    _show("The best and the worst events", shown, ["item", "start", "end", "verdict"], numbers)
    counts = dict.fromkeys(
        ["events", "paid", "lost", "cannot_tell", "lift_units", "rivals_lost_units", "dip_units"], _WHOLE
    )
    _show("All events", tables["total"], [], counts | {"net_profit": "+z,.0f"})


def show_coupons(tables: "Tables") -> None:
    numbers = {"discount": ".0%", "spend": _MONEY, "gain": _CHANGE}
    _show("The coupons that gain most", tables["send"].head(ROWS_SHOWN), ["household_id", "item"], numbers)
    numbers = dict.fromkeys(["coupons", "households", "control_households"], _WHOLE)
    numbers |= dict.fromkeys(["budget", "spend", "spend_high"], _MONEY) | dict.fromkeys(
        ["gain", "gain_lower", "gain_upper"], _CHANGE
    )
    _show("The campaign", tables["total"], [], numbers)


def show_delisting(tables: "Tables", weeks: int) -> None:
    items = tables["items"]
    numbers = {
        "units": ",.1f",
        "kept_in_category": ".0%",
        "revenue_lost": _CHANGE,
        "profit_lost": _CHANGE,
        "baskets_at_risk": _WHOLE,
    }
    _show("The first to go", items[items.delist].head(ROWS_SHOWN), ["item", "category"], numbers)
    losses = dict.fromkeys(["revenue_lost", "profit_lost", "profit_lost_lower", "profit_lost_upper"], "+z,.0f")
    _show(f"Losses over {weeks} weeks", tables["total"], ["strategy"], {"items": _WHOLE, "revenue": _WHOLE} | losses)
