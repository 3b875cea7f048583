"""What `prepare` found in the data: faults that it mended, and those that may make results wrong."""

from dataclasses import dataclass
from typing import Literal

# error: results are probably wrong. warning: some may be. note: mended, or harmless.
Severity = Literal["error", "warning", "note"]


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
