"""Fit in the weeks when a price or the shelf changed."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from nf_spark.reporting.blocks import Figure, Note, PageBlock, Row, Table
from nf_spark.reporting.drawing import chart
from nf_spark.reporting.plots import intervals, rows_height
from nf_spark.reporting.results import Results
from nf_spark.reporting.sections.fit import model_rows, score_cells

_EVENTS = {
    "all": "All weeks",
    "own_price": "The item's own price changed",
    "cross_price": "Another item's price changed",
    "out_of_stock": "Another item ran out or came back",
}
_CELLS = [(level, items) for level in ("individual", "aggregate") for items in ("popular", "less_common")]


def blocks(results: Results) -> Iterator[PageBlock]:
    table = results.scores("counterfactuals")
    if results.evaluation is None or table.empty:
        yield results.missing("evaluate", "There are no scores for these weeks.")
        return
    if results.sample_note:
        yield Note("These scores are estimates from a sample, which gives no aggregate scores.")
    charts, rows, notes = [], list[Row](), []
    order = results.leads("fit_differences", measure="total_ll").index
    for event, title in _EVENTS.items():
        scores = table[table.event == event]
        if not scores.observations.sum():
            reason = next(iter(scores.note.dropna()), "no held-out trip saw such a week")
            notes.append(Note(f"“{title}” has no scores: {reason}."))
            continue
        rows += [[title], *_rows(results, scores)]
        if len(leads := results.leads("counterfactual_differences", event=event, level="individual", items="all")):
            leads = leads.reindex(order.intersection(leads.index, sort=False)) * 1000
            styles, xlabel = [results.models[name] for name in leads.index], "Lead per 1,000 chances to buy"
            draw = partial(
                intervals, styles=styles, values=leads.difference, errors=leads.standard_error, xlabel=xlabel
            )
            charts.append(chart(title, f"{title}: the lead over each baseline.", draw, rows_height(len(leads))))
    if charts:
        caption = (
            f"Right of zero, {results.models[results.models.scored[0]].label} is better at telling which trips buy "
            "an item on the days around the event. Leads are in log-likelihood, with 95% intervals."
        )
        yield Figure("The lead when something changes", caption, charts)
    if rows:
        yield Table(
            "Log-likelihood by event",
            "Nearer zero is better, the best is in bold, and ± is a 95% interval. "
            "Individual scores are for single trips, and aggregate scores for an item's daily sales.",
            ["Model", *(f"{level.capitalize()}, {items.replace('_', ' ')} items" for level, items in _CELLS)],
            rows,
            shown=len(rows) if len(rows) <= 20 else 0,
            source=f"{results.evaluation.name}/counterfactuals.csv",
        )
    yield from notes


def _rows(results: Results, scores: pd.DataFrame) -> list[Row]:
    names = pd.Index(results.models.scored)
    cells = (
        scores[(scores.level == level) & (scores["items"] == items)].set_index("model").reindex(names)
        for level, items in _CELLS
    )
    # In a large catalogue, a score per item is tiny.
    forms = ((c, ".7f" if c.log_likelihood.abs().max() < 1e-3 else ".4f") for c in cells)
    return model_rows(results, names, *(score_cells(c.log_likelihood, f, "max", c.standard_error) for c, f in forms))
