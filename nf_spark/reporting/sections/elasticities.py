"""How demand responds to prices."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from nf_spark.panel.price_record import DOUBTS
from nf_spark.reporting.blocks import MOST_ROWS, Cell, Figure, Note, PageBlock, Row, Table
from nf_spark.reporting.drawing import MUTED, WARNING, chart, wide_chart
from nf_spark.reporting.models import SeriesStyle
from nf_spark.reporting.parts import Part
from nf_spark.reporting.plots import line_style, percent_ticks
from nf_spark.reporting.results import FAILS_PLACEBO, Results
from nf_spark.reporting.scatter import labelled_scatter
from nf_spark.reporting.sections import regression
from nf_spark.reporting.wording import DASH, Z, count, known, number

_MOST_POINTS = 400
_TERCILES = {
    1: SeriesStyle("Most elastic third", "#332288"),
    2: SeriesStyle("Middle third", "#44aa99", "s"),
    3: SeriesStyle("Least elastic third", "#999933", "^", dashed=True),
}


def blocks(results: Results) -> Iterator[PageBlock]:
    if not results.elasticities:
        yield results.missing("elasticities", "Elasticities were not computed.")
        return
    main, own = results.elasticities[0], results.own_elasticities
    yield from regression.blocks(results)
    if left_out := len(main.table("own.parquet")) - len(own):
        yield Note(
            f"The list and the chart of items leave out {count(left_out, 'item')} without a figure of their own: "
            "the price never moved, or the model pools them with others."
        )
    for flag, reason in DOUBTS.items():
        if flag in own and own[flag].any():
            yield Note(
                f"The figures of {count(int(own[flag].sum()), 'item')} are in doubt, with wider intervals: {reason}."
            )
    if len(own):
        yield _most_elastic(results, main)
        points = own[own.purchase_rate > 0].nlargest(_MOST_POINTS, "units")
        products = results.products(points.item_id)
        uses = Counter(cell.text for cell in products)
        labels = [cell.text if uses[cell.text] == 1 else f"{cell.text} {cell.small}" for cell in products]
        scope = f"one of the {len(points)} best-selling items" if len(own) > _MOST_POINTS else "an item"
        yield from _scatter(results, "Items", scope, points.assign(label=labels))
    if len(categories := main.table("categories.parquet")):
        points = categories[categories.purchase_rate > 0].dropna(subset="elasticity")
        points = points.nlargest(_MOST_POINTS, "purchase_rate")
        scope = "a category, with all its prices changed together"
        yield from _scatter(results, "Categories", scope, points.assign(label=points.category))
    yield from _comparisons(results)
    if len(terciles := main.table("terciles.csv")):
        yield _terciles(terciles)
    else:
        yield Note("Held-out trips saw too few price changes to check the elasticities against.")


def _most_elastic(results: Results, part: Part) -> Table:
    top = results.own_elasticities.head(MOST_ROWS)
    has_cuts = "cut_elasticity" in top and top.cut_elasticity.notna().any()
    rows: list[Row] = [
        [
            product,
            results.category(row.category),
            Cell(number(row.elasticity, ".2f"), strong=True),
            f"{number(row.lower, '.2f')} to {number(row.upper, '.2f')}" if known(row.lower) else number(row.lower),
            *([number(row.cut_elasticity, ".2f")] if has_cuts else []),
            number(row.units),
            number(row.diversion_outside, ".0%"),
        ]
        for product, row in zip(results.products(top.item_id), top.itertuples(), strict=True)
    ]
    interval = f"{100 * part.manifest['intervals']['level']:g}% interval"
    return Table(
        "The most elastic items",
        f"By {results.models[part.manifest['model']].label}, whose intervals tend to be too narrow. "
        "The last column is the share of the sales lost to a price rise that no other item of the category picks up.",
        [
            "Item",
            "Category",
            "Elasticity",
            interval,
            *["For a temporary cut"] * int(has_cuts),
            "Expected units",
            "Leaves the category",
        ],
        rows,
        labels=2,
        shown=10,
        source=f"{part.name}/own.parquet",
    )


def _scatter(results: Results, unit: str, scope: str, points: pd.DataFrame) -> Iterator[Figure]:
    if points.empty:
        return
    points = points.assign(failing=points.category.isin(results.failing))
    colour = results.models[results.elasticities[0].manifest["model"]].colour
    legend = [SeriesStyle("No placebo failure", colour), SeriesStyle(f"Category {FAILS_PLACEBO}", WARNING, "^")]
    low, high = (number(points.elasticity.agg(end), ".1f") for end in ("min", "max"))
    alt = f"{unit} by purchase probability and elasticity, which runs from {low} to {high}."
    yield Figure(
        f"{unit}: elasticity and popularity",
        f"Each mark is {scope}, and the ringed ones are named. "
        "Lower is more sensitive to price, and below the dashed line a price cut raises revenue.",
        [wide_chart(alt, partial(labelled_scatter, points=points, colour=colour), 5)],
        legend if points.failing.any() else (),
    )


def _comparisons(results: Results) -> Iterator[PageBlock]:
    summaries, classes = list[Row](), list[Row]()
    for part in results.elasticities:
        model = results.model_cell(part.manifest["model"])
        summaries += [
            [model, *(number(row[key], ".2f") for key in ("median", "sd_of_mean", "mean_of_sd")), number(row["items"])]
            for row in part.table("summary.csv").to_dict("records")
        ]
        classes += [
            [
                model,
                "Class" if row.level == "class" else "Subclass, within a class",
                number(row.inside, ".4f"),
                number(row.outside, ".4f"),
                number(row.excess, "+,.0%") if row.outside > 0 else DASH,
            ]
            for row in part.table("classes.csv").itertuples()
        ]
    if summaries:
        yield Table(
            "Own-price elasticities by model",
            "These summarise single households' elasticities, so the median differs from that of items' total sales. "
            "Spreads are standard deviations; with none between households, a model cannot tell who will respond.",
            ["Model", "Median", "Spread between items", "Spread between households", "Items"],
            summaries,
        )
    if classes:
        yield Table(
            "Cross-price elasticities by class",
            "The mean percentage rise in an item's demand when another in its category costs 1% more. "
            "Similar products should be closer substitutes, so the first figure should be the larger; "
            "a negative one means that the model takes them for complements.",
            ["Model", "Grouping", "Same group", "Different groups", "Difference"],
            classes,
            labels=2,
        )
    else:
        yield Note("There are no cross-price elasticities by class: no category has items in and outside one class.")


def _terciles(table: pd.DataFrame) -> Figure:
    error = Z * table.standard_error.fillna(0)
    # Purchases cannot fall by more than all of them.
    low, high = (table.demand_change - error).clip(lower=-1), table.demand_change + error
    ends = pd.concat([low, high, table.predicted_change]).dropna()

    def draw(column: str, axes: Axes) -> None:
        for tercile, rows in table.sort_values("price_change").groupby("tercile"):
            # Side by side, so that the intervals do not hide each other.
            style, x = _TERCILES[tercile], rows.price_change + (tercile - 2) * table.price_change.abs().max() / 50
            axes.plot(x, rows[column], **line_style(style))[0].set(linewidth=1.6, markersize=4.5)
            if column == "demand_change":
                axes.vlines(x, low[rows.index], high[rows.index], color=style.colour, linewidth=0.9, alpha=0.6)
        axes.axhline(0, color=MUTED, linewidth=0.9)
        # Both charts take the same scale.
        axes.update_datalim([(0, end) for end in ends])
        axes.autoscale_view()
        axes.set(xlabel="Change in price", ylabel="Change in purchases from the day before")
        axes.locator_params(nbins=8, steps=[1, 2, 5, 10])
        percent_ticks(axes.xaxis, "+")
        percent_ticks(axes.yaxis, "+")

    titles = {"demand_change": "What happened on held-out trips", "predicted_change": "What the model predicted"}
    return Figure(
        "Do the households predicted to be elastic respond more?",
        "For each item, households are split into thirds by predicted elasticity. "
        "If the model is right, the most elastic third has the steepest held-out line; bars are 95% intervals.",
        [
            chart(title, f"{title}: change in purchases against change in price, by third.", partial(draw, column), 3.2)
            for column, title in titles.items()
        ],
        list(_TERCILES.values()),
    )
