"""The command line: a thin caller of the public API."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import nf_spark
from nf_spark import console
from nf_spark.errors import NFSparkError
from nf_spark.storage import local_path

if TYPE_CHECKING:
    from nf_spark.settings.schema import Settings

app = typer.Typer(
    help="Estimate retail demand with Nested Factorization.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_PRESETS = (
    "default or paper; or a baseline: counting, hpf, mnl, nested, mixed-price, mixed-intercepts, mnl-hpf, nested-hpf "
    "or mixed-hpf."
)

Conf = Annotated[str | None, typer.Option(metavar="FILE", help="Settings, as YAML.")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a setting.")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The folder to write.")]
Panel = Annotated[str, typer.Option(metavar="DIR", help="A panel made by prepare.")]
Model = Annotated[str, typer.Option(metavar="DIR", help="A model made by train.")]
Models = Annotated[list[str], typer.Option(metavar="DIR", help="A model made by train. May be repeated.")]
Split = Annotated[str, typer.Option(metavar="NAME", help="train, validation or test.")]


@contextmanager
def _settings(conf: str | None, overrides: list[str] | None, **flags: object) -> Iterator["Settings"]:
    """Yield the settings. Under spark-submit, or given a master, hold a session so that work goes to the cluster."""
    from nf_spark.panel.sizing import for_one_command
    from nf_spark.spark import spark_session, submitted

    flagged = [f"{key.replace('_', '.')}={value}" for key, value in flags.items() if value is not None]
    settings = nf_spark.load_settings(conf, [*(overrides or []), *flagged])
    if submitted() or settings.spark.master:
        with spark_session(settings.spark):
            yield settings
    else:
        yield for_one_command(settings)


@app.command()
def run(
    conf: Annotated[str, typer.Option(metavar="FILE", help="Settings, as YAML.")], out: Out, overrides: Overrides = None
) -> None:
    """Prepare, train, evaluate, compare with baselines, and write the report."""
    with _settings(conf, overrides) as settings:
        tables = nf_spark.run(settings, out)
    console.show_funnel(nf_spark.Panel(f"{out}/panel").funnel)
    console.show_scores(tables)
    console.show_notes(f"{out}/evaluation", "evaluation")
    if (local_path(out) / "report.html").exists():
        console.show_findings(out)
        print(f"The report is {Path(out, 'report.html')}, beside the panel, the models and all tables")
    else:
        print(f"The panel, the models and all tables are in {out}")
    if settings.tracking.enabled:
        console.show_mlflow()


@app.command()
def prepare(
    out: Out,
    conf: Conf = None,
    tables: Annotated[str | None, typer.Option(metavar="DIR", help="Ready-made tables, taken unfiltered.")] = None,
    overrides: Overrides = None,
) -> None:
    """Make a panel from raw logs (--conf) or ready-made tables (--tables)."""
    if conf is None and tables is None:
        raise NFSparkError("prepare needs --conf for raw logs, or --tables for ready-made tables.")
    with _settings(conf, overrides) as settings:
        panel = nf_spark.prepare(settings, out) if tables is None else nf_spark.prepare_tables(tables, out, settings)
    console.show_funnel(panel.funnel)


@app.command()
def export(panel: Panel, out: Out, conf: Conf = None, overrides: Overrides = None) -> None:
    """Write a panel as ready-made tables."""
    with _settings(conf, overrides):
        nf_spark.export(panel, out)


@app.command()
def train(
    panel: Panel,
    out: Out,
    preset: Annotated[str | None, typer.Option(metavar="NAME", help=_PRESETS)] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="More than one run as Spark tasks.")] = None,
    backend: Annotated[str | None, typer.Option(metavar="NAME", help="auto, horovod or torch.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="S", help="Seeds the start and the noise.")] = None,
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Fit a model to a panel."""
    flags = {"model_preset": preset, "train_workers": workers, "train_backend": backend, "train_seed": seed}
    with _settings(conf, overrides, **flags) as settings:
        nf_spark.train(panel, out, settings)


@app.command()
def predict(
    model: Model,
    panel: Panel,
    out: Out,
    split: Split = "test",
    top_k: Annotated[int | None, typer.Option(metavar="N", help="Only each trip's N likeliest items.")] = None,
    items: Annotated[str | None, typer.Option(metavar="FILE", help="Only the items in its column item_id.")] = None,
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Write every item's probability on every trip of a split, as Parquet."""
    with _settings(conf, overrides) as settings:
        listed = None if items is None else Path(items)
        nf_spark.predict(model, panel, out, settings, split=split, top_k=top_k, items=listed)


@app.command()
def evaluate(
    model: Models,
    panel: Panel,
    out: Out,
    split: Split = "test",
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Score and compare models, on held-out trips and on counterfactual events."""
    with _settings(conf, overrides) as settings:
        console.show_scores(nf_spark.evaluate(model, panel, out, settings, split=split))
    console.show_notes(out, "evaluation")
    print(f"All tables are in {out}")
    if settings.tracking.enabled:
        console.show_mlflow()


@app.command()
def placebo(panel: Panel, out: Out, conf: Conf = None, overrides: Overrides = None) -> None:
    """Test each category for a response to price changes that are shifted in time."""
    with _settings(conf, overrides) as settings:
        console.show_placebo(nf_spark.placebo(panel, out, settings), settings.placebo.level)
    print(f"All tests are in {out}/placebo.csv")


@app.command()
def search(
    panel: Panel,
    conf: Annotated[str, typer.Option(metavar="FILE", help="Settings with a search section, as YAML.")],
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder to write, or to go on in.")],
    workers: Annotated[int | None, typer.Option(metavar="N", help="Workers for each trial.")] = None,
    overrides: Overrides = None,
) -> None:
    """Search a grid of settings, selecting on validation weeks with price changes."""
    with _settings(conf, overrides, train_workers=workers) as settings:
        console.show_trials(nf_spark.search(panel, out, settings))
    print(f"The winner is the model {out}/best")
    if settings.tracking.enabled:
        console.show_mlflow()


@app.command()
def elasticities(
    model: Model,
    panel: Panel,
    out: Out,
    household: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Add this household's cross elasticities. May be repeated.")
    ] = None,
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Own- and cross-price elasticities, and diversion ratios."""
    with _settings(conf, overrides) as settings:
        console.show_elasticities(nf_spark.elasticities(model, panel, out, settings, households=household or ()))
    print(f"All tables are in {out}")


@app.command()
def whatif(
    model: Model,
    panel: Panel,
    changes: Annotated[str, typer.Option(metavar="FILE", help="item_id, and price, price_factor or available.")],
    out: Out,
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Units, revenue, profit and consumer surplus at other prices or stock."""
    with _settings(conf, overrides) as settings:
        console.show_whatif(nf_spark.whatif(model, panel, changes, out, settings), settings.intervals.level)
    console.show_notes(out, "whatif")
    print(f"All tables are in {out}")


@app.command()
def target(
    model: Models,
    panel: Panel,
    out: Out,
    truth: Annotated[str | None, typer.Option(metavar="DIR", help="The model that scores. Default: the first.")] = None,
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Choose who gets a coupon, and check personal prices on held-out trips."""
    with _settings(conf, overrides) as settings:
        console.show_target(nf_spark.target(model, panel, out, settings, truth=truth))
    console.show_notes(out, "target")
    print(f"The households to send to are in {Path(out, 'send_to.csv')}")


@app.command()
def fold_in(
    model: Model,
    panel: Panel,
    out: Out,
    receipts: Annotated[
        str | None, typer.Option(metavar="FILE", help="household_id, date and item_id. Default: the panel's trips.")
    ] = None,
    households: Annotated[str | None, typer.Option(metavar="FILE", help="household_id and features.")] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Fit known households again, to these trips alone.")] = False,
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Add new households to a model, with its items' parameters fixed."""
    with _settings(conf, overrides) as settings:
        nf_spark.fold_in(model, panel, receipts, out, settings, households=households, refit=refit)
    print(f"The model with these households is {out}")


@app.command()
def add_items(
    model: Model,
    items: Annotated[str, typer.Option(metavar="FILE", help="item_id, category, price and features.")],
    out: Out,
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Add items that have no sales yet to a model."""
    with _settings(conf, overrides) as settings:
        nf_spark.add_items(model, items, out, settings)
    print(f"The model with these items is {out}")


@app.command()
def report(
    run: Annotated[str, typer.Option(metavar="DIR", help="A folder made by run, or one with the same parts.")],
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Write one HTML page about a run."""
    with _settings(conf, overrides) as settings:
        page = nf_spark.report(run, settings)
    console.show_findings(run)
    print(f"The report is {page}")


@app.command()
def simulate(
    out: Out,
    households: Annotated[int, typer.Option(metavar="N")] = 500,
    items: Annotated[int, typer.Option(metavar="N")] = 100,
    categories: Annotated[int, typer.Option(metavar="N")] = 10,
    lines: Annotated[int, typer.Option(metavar="N", help="About how many receipt lines.")] = 100_000,
    zones: Annotated[int, typer.Option(metavar="N")] = 2,
    seed: Annotated[int, typer.Option(metavar="S")] = 0,
) -> None:
    """Write raw logs from a known model, with the truth and a conf.yaml."""
    sizes = {"households": households, "items": items, "categories": categories, "lines": lines, "zones": zones}
    print(f"Next: nf-spark run --conf {nf_spark.simulate(out, **sizes, seed=seed)} --out DIR")


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake exits with status 2, and no traceback."""
    console.show_progress()
    # Schedulers end jobs with SIGTERM. As an exit, it lets half-written folders be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(arguments, prog_name="nf-spark")
    except NFSparkError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
