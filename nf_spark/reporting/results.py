"""A run's parts, with the queries that the findings and the sections share."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import pandas as pd

from nf_spark.panel.findings import COLUMNS, FINDINGS, Finding, findings_in
from nf_spark.reporting.agreement import compared
from nf_spark.reporting.blocks import Cell, Note
from nf_spark.reporting.models import ModelStyles
from nf_spark.reporting.parts import UNREADABLE, Parts
from nf_spark.reporting.wording import printable
from nf_spark.storage import Place
from nf_spark.training.curves import convergence_warning, read_records

FAILS_PLACEBO = "fails placebo"
DISAGREES = "regression disagrees"

_NAME_COLUMNS = ("name", "subclass", "class", "category")
_PAPER_RULES = {
    "multi_item": "several items a trip",
    "price_correlation": "prices move together",
    "price_variation": "few price changes",
    "seasonality": "seasonal",
}


class Results(Parts):
    def __init__(self, folder: Place, skipped: Mapping[str, str] | None = None) -> None:
        super().__init__(folder, skipped)
        self.models = ModelStyles(self)

    def missing(self, step: str, text: str) -> Note:
        reason = self.skipped.get(step)
        return Note(f"{text} Skipped: {reason.rstrip('.')}." if reason else text, self.command(step))

    @property
    def sample_note(self) -> str:
        """Empty unless the scores are estimates from a sample."""
        manifest = self.evaluation.manifest if self.evaluation else {}
        return str(manifest["notes"][0]) if manifest.get("scored") == "sample" else ""

    @cached_property
    def convergence_warnings(self) -> list[str]:
        """A sentence for each stage of the main model that has not converged. The curves' section reports damage."""
        with suppress(*UNREADABLE):
            return list(filter(None, map(convergence_warning, read_records(self.model.path) if self.model else ())))
        return []

    @cached_property
    def data_findings(self) -> list[Finding] | None:
        """The panel's findings, or None if it has no such list."""
        table = part.table(FINDINGS) if (part := self.first("panel")) else pd.DataFrame()
        return findings_in(table) if set(COLUMNS) <= set(table.columns) else None

    def main_scores(self, table: str) -> pd.DataFrame:
        """The main model's rows of one of the evaluation's tables."""
        rows = self.scores(table)
        return rows[rows.model == self.models.scored[0]] if len(rows) else rows

    @cached_property
    def reconciliation(self) -> dict[str, Any]:
        """The main model's summary. It is empty for an evaluation of a release that had none."""
        return next(iter(self.main_scores("reconciliation").to_dict("records")), {})

    def leads(self, table: str, **where: str) -> pd.DataFrame:
        """By rival: the main model's score minus theirs, as `difference` and `standard_error`. Closest first."""
        rows, columns = self.scores(table), ["difference", "standard_error"]
        if rows.empty:
            return pd.DataFrame(columns=columns)
        rows, main = rows[(rows[list(where)] == pd.Series(where)).all(axis=1)], self.models.scored[0]
        first, second = rows[rows.model == main].set_index("versus"), rows[rows.versus == main].set_index("model")
        both = pd.concat([first[columns], second[columns] * [-1, 1]])
        return both.dropna(subset="difference").sort_values("difference")

    @cached_property
    def placebo_tests(self) -> pd.DataFrame:
        """The placebo tests that could be run."""
        table = part.table("placebo.csv") if (part := self.first("placebo")) else pd.DataFrame()
        return table.dropna(subset="p_value") if len(table) else table

    @cached_property
    def failing(self) -> pd.Index:
        """The categories that fail a placebo test, worst first."""
        tests = self.placebo_tests
        return pd.Index(tests[tests.failed].sort_values("p_value").category.unique() if len(tests) else [])

    @cached_property
    def own_elasticities(self) -> pd.DataFrame:
        """The main model's, most elastic first, for the items whose figure rests on their own price changes."""
        own = self.elasticities[0].table("own.parquet") if self.elasticities else pd.DataFrame()
        if own.empty:
            return own
        return own[~(own.borrowed | own.pooled)].dropna(subset="elasticity").sort_values("elasticity", kind="stable")

    @cached_property
    def regression(self) -> pd.DataFrame:
        """See `agreement.compared`. It is empty without the regression or the elasticities."""
        own = self.elasticities[0].table("own.parquet") if self.elasticities else pd.DataFrame()
        tables = self.scores("regression"), self.scores("regression_weights"), own
        return compared(*tables) if all(map(len, tables)) else pd.DataFrame()

    @cached_property
    def disagreeing(self) -> pd.Index:
        """The categories in which the model and the regression disagree, by falling significance."""
        if (table := self.regression).empty:
            return pd.Index([])
        return ((table.model - table.reference).abs() / table.reference_se)[table.disagrees].sort_values().index[::-1]

    @property
    def promotion_caveat(self) -> str:
        """Empty unless the elasticities are known to come from a model that saw no promotions."""
        consequence = "so these elasticities include the effect of displays and advertising that came with price cuts."
        if self.panel and not self.panel.has_table("promotions"):
            return f"The panel has no promotion data, {consequence}"
        features = self.evaluation.manifest.get("promotion_features", {}) if self.evaluation else {}
        model = self.models[self.elasticities[0].manifest["model"]]
        if any(self.models[name] == model and not used for name, used in features.items()):
            return f"{model.label} uses no promotion data, {consequence}"
        return ""

    @cached_property
    def broken_rules(self) -> pd.Series:
        """By category of the panel that the paper would have removed, the list of rules that it breaks."""
        part = self.first("panel")
        if part is None or (table := part.table("category_rules.csv")).empty:
            return pd.Series(dtype=object)
        kept = table[table.category.isin(part.table("categories.parquet").get("category", []))]
        flags = kept.set_index("category").get("flags", pd.Series()).dropna()
        return flags.map(lambda names: [_PAPER_RULES.get(name, name) for name in names.split()])

    @cached_property
    def _items(self) -> pd.DataFrame:
        tables = (part.table("items.parquet") for part in (self.first("panel"), self.model) if part)
        items = next((table for table in tables if len(table)), pd.DataFrame(columns=["item_id"]))
        return items.set_index("item_id").filter(_NAME_COLUMNS)

    def products(self, item_ids: Iterable[str]) -> list[Cell]:
        """Each item's name, with its id in small type, since names are not unique."""
        rows, cells = self._items.reindex(list(item_ids)), []
        for item_id, row in zip(rows.index, rows.to_numpy(object), strict=True):
            name = next((str(text).strip() for text in row if pd.notna(text) and str(text).strip()), "Item")
            cells.append(Cell(printable(name), printable(item_id)))
        return cells

    def category(self, name: str) -> Cell:
        """With the checks that it fails, and the paper's rules that it breaks in small type."""
        flags = [
            flag for flag, names in ((FAILS_PLACEBO, self.failing), (DISAGREES, self.disagreeing)) if name in names
        ]
        return Cell(name, ", ".join(self.broken_rules.get(name, ())), flag=", ".join(flags))

    def model_cell(self, name: str) -> Cell:
        return Cell(self.models[name].label, style=self.models[name])
