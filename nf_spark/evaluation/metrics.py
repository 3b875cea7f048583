"""An evaluation's scores, as MLflow metrics."""

import pandas as pd

from nf_spark.evaluation.fit import MEASURES
from nf_spark.evaluation.reconciliation import headline_figures
from nf_spark.evaluation.tables import Tables

_HEADLINE = ("total_ll", "item_ll", "category_ll")


def metrics_of(name: str, tables: Tables, on_all_items: pd.DataFrame, split: str) -> dict[str, float]:
    """One model's scores. `on_all_items` is the table `fit`, had no item been pooled.

    Scores on the top items cannot be compared with those on all, so they have other names.
    """
    fit, events, sales, whole = (
        table[table.model == name].to_dict("records")
        for table in (tables["fit"], tables["counterfactuals"], tables["reconciliation"], on_all_items)
    )
    suffix = scope_suffix(tables)
    metrics = {f"{row['split']}/{one}": row[one] for row in whole for one in MEASURES}
    metrics |= {f"{row['split']}{suffix}/{one}": row[one] for row in fit for one in MEASURES}
    for row in events:
        if row["observations"] > 0:
            metrics[f"{split}{suffix}/{row['event']}/{row['level']}_{row['items']}"] = row["log_likelihood"]
    metrics |= {f"{split}/{key}": value for key, value in headline_figures(sales[0]).items()}
    if split == "test":
        # Nothing here depends on which other models were scored, so any two on one panel can be compared.
        metrics |= {f"headline/{one}": whole[-1][one] for one in _HEADLINE}
        metrics["headline/absolute_sales_error"] = abs(sales[0]["units_error"])
    return metrics


def scope_suffix(tables: Tables) -> str:
    return "_top_items" if tables["fit"].compared.iloc[0] == "top" else ""
