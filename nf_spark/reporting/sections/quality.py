"""What `prepare` found in the data."""

from collections.abc import Iterator

from nf_spark.panel.findings import FINDINGS, Finding
from nf_spark.reporting.blocks import Cell, Note, PageBlock, Row, Table
from nf_spark.reporting.results import Results
from nf_spark.reporting.wording import number, printable


def blocks(results: Results) -> Iterator[PageBlock]:
    if (part := results.first("panel")) is None or (findings := results.data_findings) is None:
        yield results.missing("prepare", "There is no list of findings.")
    elif not findings:
        yield Note("The checks found nothing.")
    else:
        caption = (
            "An error means that the results are probably wrong, and a warning that some may be. "
            "A note is mended, or harmless."
        )
        header = ["Finding", "Example", "Setting", "Count"]
        rows = list(map(_row, findings))
        yield Table("Worst first", caption, header, rows, labels=3, shown=len(rows), source=f"{part.name}/{FINDINGS}")


def _row(finding: Finding) -> Row:
    # The page is shared and logged to MLflow, and an unreadable row is raw data.
    example = "See rejects.csv" if finding.name == "unreadable_rows" else finding.example
    return [
        printable(f"{finding.severity.capitalize()}: {finding.message}"),
        printable(example),
        finding.setting,
        Cell(number(finding.count), finding.unit),
    ]
