"""What targeting earns: first as a model predicts it, and then as held-out trips show it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from nf_spark.reporting.blocks import MOST_ROWS, Cell, Figure, Heading, Note, PageBlock, Row, Table
from nf_spark.reporting.drawing import MUTED, chart, wide_chart
from nf_spark.reporting.models import SeriesStyle
from nf_spark.reporting.parts import Part
from nf_spark.reporting.plots import histogram, intervals, label_rows, mark, percent_ticks, rows_height
from nf_spark.reporting.results import Results
from nf_spark.reporting.sections.fit import model_rows, score_cells
from nf_spark.reporting.wording import count, decimals, number

_STRATEGIES = {"individual": "One by one", "demographic": "By demographics", "behavioural": "By past purchases"}
_GAINS = {
    "Against the other price": ("gain", "standard_error"),
    "Against the best single price": ("gain_over_one_price", "gain_over_one_price_se"),
}


def cost_sentence(part: Part) -> str:
    costs = part.table("costs.csv")
    guessed = int((costs.cost_source == "minimum price").sum()) if len(costs) else 0
    if not guessed:
        return "Costs come from the product table." if len(costs) else ""
    if guessed == len(costs):
        return "The data has no costs, so each item's lowest price stands in for its cost, and profits are rough."
    return (
        f"Costs come from the product table for {count(len(costs) - guessed, 'item')}, "
        f"and the lowest price stands in for the other {guessed:,}."
    )


def coupon(part: Part) -> str:
    discount, share = (100 * part.manifest["target"][key] for key in ("discount", "share"))
    return f"{discount:g}% off each category's top item for {share:g}% of households"


def blocks(results: Results) -> Iterator[PageBlock]:
    if (part := results.first("target")) is None:
        yield results.missing("target", "The coupon study was not run.")
        return
    yield from map(Note, part.manifest.get("notes") or filter(None, [cost_sentence(part)]))
    truth = results.models[part.manifest["truth"]].label
    yield Heading(
        "Predicted by the model",
        f"A coupon gives {coupon(part)}. Every list is scored as if {truth} were the truth, which favours its own "
        f"lists. These are forecasts, not results. The households to send to are in {part.name}/send_to.csv.",
    )
    if len(gains := part.table("predicted_gains.csv")):
        yield from _predicted(results, part, gains)
    if len(categories := part.table("predicted_by_category.csv")):
        yield _categories(results, part, categories)
    yield Heading(
        "Seen on held-out trips",
        "This is a different exercise, with no coupon. Each household is assigned the more profitable of an item's two "
        "commonest prices, and its actual purchases at that price are compared with those at the other.",
    )
    if len(held_out := part.table("held_out_gains.csv")):
        yield from _held_out(results, part, held_out.set_index("model"))
    else:
        yield Note("No item had held-out trips at two prices above its cost, so the check could not be made.")


def _predicted(results: Results, part: Part, table: pd.DataFrame) -> Iterator[PageBlock]:
    gains = table.pivot(index="model", columns="strategy", values="gain")
    gains = gains.reindex(table.model.unique(), columns=list(_STRATEGIES)).astype(float)
    styles = [results.models[name] for name in gains.index]
    if gains.notna().any(axis=None):
        yield Figure(
            "Predicted gain from choosing who gets the coupon",
            "Each bar is the predicted gain in profit over sending as many coupons at random, "
            "for one way of choosing households and one model that chooses.",
            [
                wide_chart(
                    "Bars of predicted gain, by way of choosing and model.",
                    partial(_bars, gains, styles),
                    0.8 + 3 * (0.15 + 0.17 * len(gains)),
                )
            ],
            styles,
        )
    own = table[table.strategy == "individual"].set_index("model").reindex(gains.index)
    form = f",.{0 if own.profit.abs().max() > 1000 else 2}f"
    yield Table(
        "Predicted coupon gains",
        "Gains are over random coupons. The profits show whether any coupon beats sending none.",
        [
            "Model that chooses",
            *_STRATEGIES.values(),
            "Profit, one by one",
            "Profit, at random",
            "Profit, no coupon",
        ],
        model_rows(
            results,
            gains.index,
            *(score_cells(gains[strategy], "+,.1%", "max") for strategy in _STRATEGIES),
            *(score_cells(own[column], form) for column in ("profit", "uniform_profit", "no_coupon_profit")),
        ),
        source=f"{part.name}/predicted_gains.csv",
    )


def _bars(gains: pd.DataFrame, styles: list[SeriesStyle], axes: Axes) -> None:
    step = 0.76 / len(styles)
    for n, (style, row) in enumerate(zip(styles, gains.to_numpy(), strict=True)):
        places = np.arange(len(row)) + (n - (len(styles) - 1) / 2) * step
        fill = "none" if style.dashed else style.colour
        bars = axes.barh(places, np.nan_to_num(row), 0.84 * step, facecolor=fill, edgecolor=style.colour)
        axes.bar_label(bars, [number(gain, "+,.1%") for gain in row], padding=3, size=8, color=MUTED)
    label_rows(axes, list(_STRATEGIES.values()))
    axes.margins(x=0.2)
    percent_ticks(axes.xaxis, "+")
    axes.set_xlabel("Predicted gain over random coupons", loc="right")


def _categories(results: Results, part: Part, table: pd.DataFrame) -> Table:
    own = table[(table.model == part.manifest["models"][0]) & (table.strategy == "individual")]
    own = own.assign(extra=own.profit - own.uniform_profit).sort_values("extra", ascending=False).head(MOST_ROWS)
    form = f"+,.{decimals(own.extra.max())}f"
    rows: list[Row] = [
        [
            results.category(row.category),
            product,
            row.cost_source.capitalize(),
            Cell(number(row.extra, form), number(row.gain, "+,.1%")),
            number(row.profit - row.no_coupon_profit, form),
        ]
        for product, row in zip(results.products(own.item_id), own.itertuples(), strict=True)
    ]
    return Table(
        "Predicted gains by category",
        f"The {count(len(own), 'category', 'categories')} where choosing households one by one adds most profit. "
        "Where the last column is negative, it is better to send no coupon.",
        ["Category", "Coupon item", "Cost from", "Over random coupons", "Over no coupon"],
        rows,
        labels=3,
        shown=0,
        source=f"{part.name}/predicted_by_category.csv",
    )


def _held_out(results: Results, part: Part, gains: pd.DataFrame) -> Iterator[PageBlock]:
    draw = partial(intervals, styles=[results.models[name] for name in gains.index], xlabel="Profit per trip")
    yield Figure(
        "Held-out gain from the assigned price",
        "A gain is clear if its 95% interval stays right of zero. The first includes the gain from simply knowing "
        "which price is better for everyone, so only the second is the worth of treating households differently.",
        [
            chart(
                title,
                f"{title}: each model's held-out gain.",
                partial(draw, values=gains[value], errors=gains[error]),
                rows_height(len(gains)),
            )
            for title, (value, error) in _GAINS.items()
        ],
    )
    form = f",.{decimals(*gains.standard_error)}f"
    yield Table(
        "Held-out profit per trip",
        "Summed over the items that could be checked. ± is a 95% interval.",
        ["Model that assigns", "Items", "At the assigned price", "At the other price", *_GAINS],
        model_rows(
            results,
            gains.index,
            score_cells(gains["items"], ",.0f"),
            *(score_cells(gains[column], form) for column in ("profit_at_assigned", "profit_at_other")),
            *(score_cells(gains[value], form, errors=gains[error]) for value, error in _GAINS.values()),
        ),
        source=f"{part.name}/held_out_gains.csv",
    )
    by_item, first = part.table("held_out_by_item.csv"), gains.index[0]
    if len(by_item) and len(values := by_item.relative_gain[by_item.model == first].dropna()):
        shares = f"{(values > 0).mean():.0%} of {len(values):,} gain and {(values < 0).mean():.0%} lose"
        yield Figure(
            "Distribution of held-out gains",
            f"A group is the households to which {results.models[first].label} assigns one price of an item: "
            f"{shares}. Right of zero, the assigned price earned more; the outer bars include all beyond them.",
            [
                wide_chart(
                    f"Histogram of gains: {shares}.", partial(_distribution, values, results.models[first].colour)
                )
            ],
        )


def _distribution(values: pd.Series, colour: str, axes: Axes) -> None:
    histogram(axes, values, np.linspace(-2.1, 2.1, 22), colour)
    mark(axes, float(np.clip(values.median(), -2, 2)), f"median {number(values.median(), '+,.0%')}")
    axes.set(xlabel="Gain at the assigned price, relative to mean profit", ylabel="Groups", xticks=range(-2, 3))
    percent_ticks(axes.xaxis, "+")
