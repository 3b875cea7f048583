"""The commands that make, score and report on models."""

from typing import Annotated

import typer

import nf_spark
from nf_spark.cli import console
from nf_spark.cli.console import say, within
from nf_spark.cli.step import Conf, Force, Model, Models, Out, Overrides, PanelOption, Resume, SplitOption, step
from nf_spark.errors import NFSparkError
from nf_spark.storage import place_of

app = typer.Typer()

_PRESETS = (
    "default or paper; or a baseline: counting, hpf, mnl, nested, mixed-price, mixed-intercepts, mnl-hpf, nested-hpf "
    "or mixed-hpf."
)


@app.command()
def run(
    context: typer.Context,
    conf: Annotated[str, typer.Option(metavar="FILE", help="Settings, as YAML.")],
    out: Out,
    overrides: Overrides = None,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Prepare, train, evaluate, compare with baselines, and write the report."""
    with step(context) as settings:
        tables = nf_spark.run(settings, out, resume=resume)
    console.show_run(out, tables, settings.tracking.enabled)


@app.command()
def prepare(
    context: typer.Context,
    out: Out,
    conf: Conf = None,
    tables: Annotated[str | None, typer.Option(metavar="DIR", help="Ready-made tables, taken unfiltered.")] = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Make a panel from raw logs (--conf) or ready-made tables (--tables)."""
    if conf is None and tables is None:
        raise NFSparkError("prepare needs --conf for raw logs, or --tables for ready-made tables.")
    with step(context) as settings:
        panel = nf_spark.prepare(settings, out) if tables is None else nf_spark.prepare_tables(tables, out, settings)
    console.show_funnel(panel.funnel)
    console.show_data_findings(panel.path)


@app.command()
def export(
    context: typer.Context,
    panel: PanelOption,
    out: Out,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Write a panel as ready-made tables."""
    with step(context):
        nf_spark.export(panel, out)


@app.command()
def train(
    context: typer.Context,
    panel: PanelOption,
    out: Out,
    preset: Annotated[str | None, typer.Option(metavar="NAME", help=_PRESETS)] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="More than one run as Spark tasks.")] = None,
    backend: Annotated[str | None, typer.Option(metavar="NAME", help="auto, horovod or torch.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="S", help="Seeds the start and the noise.")] = None,
    conf: Conf = None,
    overrides: Overrides = None,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Fit a model to a panel."""
    flags = {"model_preset": preset, "train_workers": workers, "train_backend": backend, "train_seed": seed}
    with step(context, **flags) as settings:
        nf_spark.train(panel, out, settings, resume=resume)


@app.command()
def predict(
    context: typer.Context,
    model: Model,
    panel: PanelOption,
    out: Out,
    split: SplitOption = "test",
    top_k: Annotated[int | None, typer.Option(metavar="N", help="Only each trip's N likeliest items.")] = None,
    items: Annotated[str | None, typer.Option(metavar="FILE", help="Only the items in its column item_id.")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Let --top-k skip no category of a large catalogue.")] = False,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Write every item's probability on every trip of a split, as Parquet."""
    with step(context) as settings:
        listed = None if items is None else place_of(items)
        nf_spark.predict(model, panel, out, settings, split=split, top_k=top_k, items=listed, exact=exact)


@app.command()
def evaluate(
    context: typer.Context,
    model: Models,
    panel: PanelOption,
    out: Out,
    split: SplitOption = "test",
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Score and compare models, on held-out trips and on counterfactual events."""
    with step(context) as settings:
        console.show_scores(nf_spark.evaluate(model, panel, out, settings, split=split))
    console.show_notes(out, "evaluation")
    say(f"All tables are in {out}")
    if settings.tracking.enabled:
        console.show_mlflow()


@app.command()
def placebo(
    context: typer.Context,
    panel: PanelOption,
    out: Out,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Test each category for a response to price changes that are shifted in time."""
    with step(context) as settings:
        console.show_placebo(nf_spark.placebo(panel, out, settings), settings.placebo.level)
    say(f"All tests are in {within(out, 'placebo.csv')}")


@app.command()
def search(
    context: typer.Context,
    panel: PanelOption,
    conf: Annotated[str, typer.Option(metavar="FILE", help="Settings with a search section, as YAML.")],
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder to write, or to go on in.")],
    workers: Annotated[int | None, typer.Option(metavar="N", help="Workers for each trial.")] = None,
    overrides: Overrides = None,
) -> None:
    """Search a grid of settings, selecting on validation weeks with price changes."""
    with step(context, train_workers=workers) as settings:
        console.show_trials(nf_spark.search(panel, out, settings))
    say(f"The winner is the model {within(out, 'best')}")
    if settings.tracking.enabled:
        console.show_mlflow()


@app.command()
def report(
    context: typer.Context,
    run: Annotated[str, typer.Option(metavar="DIR", help="A folder made by run, or one with the same parts.")],
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Write one HTML page about a run."""
    with step(context) as settings:
        page = nf_spark.report(run, settings)
    console.show_findings(run)
    say(f"The report is {page}")
