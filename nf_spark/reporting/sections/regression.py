"""Each category's elasticities beside a plain regression's, with the paper's rules as flags."""

from collections.abc import Iterator

import pandas as pd

from nf_spark.reporting.agreement import MATERIAL_GAP, checked, pooled
from nf_spark.reporting.blocks import MOST_CATEGORIES, Cell, Note, PageBlock, Row, Table
from nf_spark.reporting.results import DISAGREES, Results
from nf_spark.reporting.wording import Z, count, known, number


def blocks(results: Results) -> Iterator[PageBlock]:
    if results.promotion_caveat:
        yield Note(results.promotion_caveat)
    if results.evaluation is None or (table := results.regression).empty:
        yield results.missing("evaluate", "No regression has checked the elasticities.")
    else:
        yield _categories(results, table, f"{results.evaluation.name}/regression.csv")
    if len(rules := results.broken_rules.explode()):
        said = (f"{rule} in {count(n, 'category', 'categories')}" for rule, n in rules.value_counts().items())
        yield Note(
            f"The paper's rules would have removed some categories, which are kept here and marked: {'; '.join(said)}."
        )


def _categories(results: Results, table: pd.DataFrame, source: str) -> Table:
    whole = results.elasticities[0].table("categories.parquet")
    whole = whole.reindex(columns=["category", "elasticity", "purchase_rate"]).set_index("category")
    table = table.join(whole).sort_values("purchase_rate", ascending=False, kind="stable")
    fits = {"without_promotions": "Regression"}
    if table.with_promotions.notna().any():
        fits = {"without_promotions": "Regression, no promotions", "with_promotions": "Regression, with promotions"}

    def row(label: Cell, figures: pd.Series) -> Row:
        estimates = [_estimate(figures[name], figures[f"{name}_se"]) for name in fits]
        return [
            label,
            Cell(number(figures.model, ".2f"), strong=True),
            *estimates,
            number(figures.get("elasticity"), ".2f"),
        ]

    rows = [row(results.category(name), figures) for name, figures in table.head(MOST_CATEGORIES).iterrows()]
    if len(both := checked(table)) > 1:
        overall = pooled(both)
        label = Cell("All categories", "weighted by precision", strong=True, flag=DISAGREES * bool(overall.disagrees))
        rows.insert(0, row(label, overall))
    return Table(
        "Each category beside a plain regression",
        "The regression explains the best sellers' weekly units in the training weeks by their own and their rivals' "
        "prices. The model's figure is the mean own-price elasticity of the same items, weighted alike. They disagree "
        f"if it is outside the last regression's 95% interval and off by over {MATERIAL_GAP:.0%}, and by over "
        f"{MATERIAL_GAP}; chance alone flags up to one category in twenty. The last column is the model's for all of "
        "a category's prices moving together.",
        ["Category", "Model", *fits.values(), "Whole category"],
        rows,
        shown=12,
        source=source,
    )


def _estimate(value: float, error: float) -> Cell:
    return Cell(number(value, ".2f"), f"± {number(Z * error, ',.2f')}" if known(error) else "")
