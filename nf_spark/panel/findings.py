"""What `prepare` found in the data: faults that it mended, and those that may make results wrong."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import astuple, dataclass, fields
from typing import Literal, get_args

import pandas as pd

from nf_spark.errors import without_secrets
from nf_spark.storage import Place
from nf_spark.tables.csv_files import read_csv

log = logging.getLogger(__name__)

FINDINGS = "findings.csv"

# error: results are probably wrong. warning: some may be. note: mended, or harmless.
Severity = Literal["error", "warning", "note"]
SEVERITIES: tuple[str, ...] = get_args(Severity)


@dataclass(frozen=True)
class Finding:
    """`message` says what was seen and what was done about it, and `count` how many of `unit` it concerns."""

    name: str
    severity: Severity
    message: str
    count: int
    unit: str
    example: str
    setting: str

    def __str__(self) -> str:
        facts = {self.unit.capitalize(): f"{self.count:,}", "Example": self.example, "Setting": self.setting}
        sentences = [self.message, *(f"{label}: {text}" for label, text in facts.items() if text)]
        return " ".join(text if text.endswith((".", "?")) else f"{text}." for text in sentences)

    def reaches(self, severity: str) -> bool:
        return severity in SEVERITIES[SEVERITIES.index(self.severity) :]


COLUMNS = [field.name for field in fields(Finding)]

_collected: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


@contextmanager
def collecting() -> Iterator[list[Finding]]:
    """Yield the list that `record` adds to, and warn of it at the end. After a failure, it may hold the cause."""
    found: list[Finding] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)
        _warn_of(found)


def record(finding: Finding) -> None:
    """Add to the findings that are being collected. If none are, warn at once."""
    if (found := _collected.get()) is None:
        _warn_of([finding])
    else:
        found.append(finding)


def recorded() -> list[Finding]:
    return worst_first(_collected.get() or ())


def _warn_of(findings: Iterable[Finding]) -> None:
    for finding in worst_first(findings):
        log.warning("%s", without_secrets(str(finding)))


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    """By severity, and then by count. A source that is read twice gives its findings once."""
    return sorted(set(findings), key=lambda one: (SEVERITIES.index(one.severity), -one.count, astuple(one)))


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    rows = [[without_secrets(str(cell)) for cell in astuple(one)] for one in worst_first(findings)]
    return pd.DataFrame(rows, columns=COLUMNS).astype({"count": "int64"})


def findings_in(table: pd.DataFrame) -> list[Finding]:
    return [Finding(**row) for row in table[COLUMNS].astype(object).where(table.notna(), "").to_dict("records")]


def read_findings(panel: Place) -> list[Finding]:
    """Empty for a panel of a release that had no findings."""
    return findings_in(read_csv(panel / FINDINGS)) if (panel / FINDINGS).exists() else []
