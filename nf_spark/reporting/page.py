"""The `report` step."""

from collections.abc import Mapping

from jinja2 import Environment, PackageLoader, StrictUndefined

from nf_spark.errors import NFSparkError
from nf_spark.reporting.parts import UNREADABLE, Parts
from nf_spark.reporting.results import Results
from nf_spark.reporting.sections import (
    data,
    elasticities,
    events,
    fit,
    personalisation,
    placebo,
    plans,
    quality,
    sales,
    targeting,
    training,
)
from nf_spark.reporting.summary import summarise
from nf_spark.reporting.wording import printable
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.storage import PathLike, Place, locate, write_text
from nf_spark.tracking.runs import tracked

PAGE = "report.html"

_SECTIONS = {
    "plans": plans.blocks,
    "sales": sales.blocks,
    "quality": quality.blocks,
    "data": data.blocks,
    "placebo": placebo.blocks,
    "fit": fit.blocks,
    "events": events.blocks,
    "personalisation": personalisation.blocks,
    "elasticities": elasticities.blocks,
    "targeting": targeting.blocks,
    "training": training.blocks,
}


def report(run: PathLike, settings: SettingsLike = None) -> Place:
    """Write `run`/report.html from the parts that the folder holds, log it to MLflow, and return its path."""
    resolved, folder = load_settings(settings), locate(run)
    if not folder.is_dir():
        raise NFSparkError(f"There is no run at {folder}: it is not a folder.")
    page = write_report(folder, folder.name)
    log_report(folder, resolved)
    return page


def write_report(folder: Place, title: str, skipped: Mapping[str, str] | None = None) -> Place:
    """Only write the page. `skipped` says by step why it was not run, and defaults to what the run's manifest says."""
    results = Results(folder, skipped)
    content = {
        "findings": summarise(results),
        "data_errors": [printable(one.message) for one in results.data_findings or () if one.severity == "error"],
        "sections": {name: list(blocks(results)) for name, blocks in _SECTIONS.items()},
        **_panel_facts(results),
    }
    templates = Environment(
        loader=PackageLoader("nf_spark.reporting"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    text = templates.get_template("page.html").render(title=printable(title), notes=results.notes, **content)
    try:
        write_text(folder / PAGE, text)
    except OSError as error:
        raise NFSparkError(f"Cannot write {folder / PAGE}: {error.strerror}.") from None
    return folder / PAGE


def log_report(folder: Place, settings: SettingsLike = None) -> None:
    """Attach the written page to the main model's MLflow run, or to a new one if the store does not have that."""
    model = Parts(folder).model
    with tracked(load_settings(settings).tracking, "report", model.manifest["mlflow_run"] if model else None) as run:
        run.log_file(folder / PAGE)


def findings(folder: PathLike) -> list[str]:
    """The page's leading findings as plain text, for the parts that the folder has."""
    return [finding.text for finding in summarise(Results(locate(folder))).values() if finding.tone != "absent"]


def _panel_facts(results: Results) -> dict[str, object]:
    facts: dict[str, object] = {"sizes": {}, "period": "", "fingerprint": results.all[0].fingerprint}
    if results.panel is None:
        return facts
    try:
        dates = results.panel.table("days")["date"].unique().to_pylist()
        period = " to ".join(f"{day.day} {day:%B %Y}" for day in (min(dates), max(dates)))
        return facts | {"sizes": results.panel.sizes, "period": period}
    except UNREADABLE:
        return facts
