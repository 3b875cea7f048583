"""How well each model predicts held-out trips, overall and in parts."""

import math
from collections.abc import Iterator
from functools import partial

import pandas as pd

from nf_spark.reporting.blocks import MOST_ROWS, Cell, Figure, Note, PageBlock, Row, Table
from nf_spark.reporting.drawing import chart, wide_chart
from nf_spark.reporting.plots import by_decile, intervals, rows_height
from nf_spark.reporting.results import Results
from nf_spark.reporting.wording import DASH, Z, estimate, known, number

_MEASURES = {"log_likelihood": "Log-likelihood (higher is better)", "squared_error": "Squared error (lower is better)"}
_DECILES = {
    "fit_by_item_popularity": ("Fit by item popularity", "Items", "rarest", "best-selling"),
    "fit_by_household_frequency": ("Fit by household frequency", "Households", "lightest", "heaviest"),
}


def score_cells(values: pd.Series, form: str, best: str = "", errors: pd.Series | None = None) -> list[Cell]:
    """A column of a table. `best` is max or min, and is set in bold if there are several values."""
    winner = values.agg(best) if best and values.count() > 1 else None
    spreads = [math.nan] * len(values) if errors is None else errors
    return [
        Cell(number(value, form), f"± {number(Z * error, form)}" if known(error) else "", strong=value == winner)
        for value, error in zip(values, spreads, strict=True)
    ]


def model_rows(results: Results, names: pd.Index, *columns: list[Cell]) -> list[Row]:
    return list(zip(map(results.model_cell, names), *columns, strict=True))


def blocks(results: Results) -> Iterator[PageBlock]:
    if results.evaluation is None:
        yield results.missing("evaluate", "No model has been scored.")
        return
    models, source = results.models, results.evaluation.name
    if results.sample_note:
        yield Note(results.sample_note)
    if len(models.scored) == 1:
        yield results.missing("baselines", "There is no baseline to compare with.")
    if (results.scores("fit").get("compared", pd.Series()) == "top").any():
        yield Note(
            "Some models pool their rarer items, so all are scored on each category's top items, with the rest as one."
        )
    if len(leads := results.leads("fit_differences", measure="total_ll")):
        yield _leads(results, leads)
    yield _fit(results, results.evaluation.manifest["split"], source)
    if len(ranks := results.scores("ranks")) > 1:
        yield _ranks(results, ranks, source)
    if len(by_category := results.scores("fit_by_category")):
        yield _categories(results, by_category, source)
    for name, (title, unit, low, high) in _DECILES.items():
        if len(table := results.scores(name)):
            draw = partial(by_decile, table=table, models=models, xlabel=f"{unit}, from {low} (1) to {high} (10)")
            charts = [
                chart(label, f"{title}: {label.lower()}, a line for each model.", partial(draw, column=column), 3.2)
                for column, label in _MEASURES.items()
            ]
            caption = (
                f"{unit} fall into ten equal groups by their training purchases, and are scored per held-out purchase. "
                "Compare models within a group, since rare purchases are harder for any model to predict."
            )
            yield Figure(title, caption, charts, [models[one] for one in models.scored])


def _leads(results: Results, leads: pd.DataFrame) -> Figure:
    main, styles = results.models[results.models.scored[0]].label, [results.models[name] for name in leads.index]
    xlabel = "Lead in log-likelihood per purchase"
    draw = partial(intervals, styles=styles, values=leads.difference, errors=leads.standard_error, xlabel=xlabel)
    said = (f"{style.label}: {estimate(*row)}" for style, row in zip(styles, leads.to_numpy(), strict=True))
    return Figure(
        f"{main} against each baseline",
        f"Right of zero, {main} predicts held-out trips better. "
        "The bar through a mark is its 95% interval: if that crosses zero, the lead is not clear.",
        [wide_chart(f"The lead over each baseline. {'; '.join(said)}.", draw, rows_height(len(leads)))],
    )


def _fit(results: Results, split: str, source: str) -> Table:
    fit = results.scores("fit").set_index("model")
    held = fit[fit.split == split].sort_values("total_ll", ascending=False)
    train = fit[fit.split == "train"].reindex(held.index)
    rows = model_rows(
        results,
        held.index,
        score_cells(held.total_ll, ".3f", "max", held.total_ll_se),
        *(
            score_cells(held[column], ".3f", "max", held[f"{column}_se"] if results.sample_note else None)
            for column in ("item_ll", "category_ll")
        ),
        score_cells(held.squared_error, ".4f", "min"),
        score_cells(held.predicted_over_actual, ".0%"),
        score_cells(train.total_ll, ".3f"),
        score_cells(train.squared_error, ".4f"),
    )
    scores = "Estimated scores" if results.sample_note else "Scores"
    header = ["Model", "Log-likelihood", "Which item", "Whether to buy", "Squared error"]
    caption = (
        f"{scores} per purchase on the {number(held.purchases.max())} purchases of the {split} split, with the best in "
        "bold. Log-likelihood is better nearer zero, and is the sum of the two columns after it."
    )
    if not results.sample_note and "sample" in set(train.get("scored", ())):
        caption += " The training scores are estimates, from a sample of households."
    header += ["Predicted / actual purchases", "Training log-likelihood", "Training squared error"]
    return Table(f"{scores} on held-out trips", caption, header, rows, source=f"{source}/fit.csv")


def _ranks(results: Results, ranks: pd.DataFrame, source: str) -> Table:
    ranks = ranks.set_index("model").sort_values("log_likelihood_rank")
    columns = [
        score_cells(ranks[f"{measure}_{kind}"], form, best)
        for measure in _MEASURES
        for kind, form, best in (("rank", ".2f", "min"), ("wins", ".0%", "max"))
    ]
    return Table(
        "Fit by category",
        "The models are ranked in each category, where 1 is best. Wins are the share of categories led.",
        ["Model", "Mean rank, log-likelihood", "Wins", "Mean rank, squared error", "Wins"],
        model_rows(results, ranks.index, *columns),
        source=f"{source}/ranks.csv",
    )


def _categories(results: Results, table: pd.DataFrame, source: str) -> Table:
    main = results.models.scored[0]
    own = table[table.model == main].nlargest(MOST_ROWS, "purchases").set_index("category")
    rivals = table[table.model != main].sort_values("log_likelihood").drop_duplicates("category", keep="last")
    header = ["Category", "Purchases", "Log-likelihood", "Squared error"]
    columns = [
        score_cells(own[name], form)
        for name, form in zip(["purchases", *_MEASURES], [",.0f", ".3f", ".4f"], strict=True)
    ]
    if len(rivals):
        best = rivals.set_index("category").reindex(own.index)
        header += ["Lead over the best baseline", "That baseline"]
        columns += [
            score_cells(own.log_likelihood - best.log_likelihood, "+.3f"),
            [Cell(results.models[name].label if pd.notna(name) else DASH) for name in best.model],
        ]
    return Table(
        "Fit in each category",
        f"{results.models[main].label} in the {len(own)} categories with most held-out purchases.",
        header,
        list(zip(own.index, *columns, strict=True)),
        shown=0,
        source=f"{source}/fit_by_category.csv",
    )
