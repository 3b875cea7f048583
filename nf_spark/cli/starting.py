"""The commands with which to get started."""

from pathlib import Path
from typing import Annotated

import typer

import nf_spark
from nf_spark.cli import console
from nf_spark.cli.console import say
from nf_spark.cli.step import Conf, Force, Out, Overrides, Resume, step
from nf_spark.errors import NFSparkError
from nf_spark.storage import place_of, write_text

app = typer.Typer()


@app.command()
def demo(
    context: typer.Context,
    out: Out = "runs/demo",
    overrides: Overrides = None,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Do all that run does, on a year of real grocery receipts."""
    with step(context, str(Path(__file__).with_name("demo.yaml"))) as settings:
        tables = nf_spark.run(settings, out, resume=resume)
    console.show_run(out, tables, settings.tracking.enabled)


@app.command()
def init(
    file: Annotated[str, typer.Argument(metavar="FILE", help="Receipt lines: a file, or a folder of them.")],
    out: Annotated[str, typer.Option(metavar="FILE", help="The configuration to write.")] = "conf.yaml",
    force: Annotated[bool, typer.Option("--force", help="Replace that file if it exists.")] = False,
) -> None:
    """Look at a log, and write a commented configuration for it."""
    from nf_spark.cli.first_settings import first_settings

    target = place_of(out)
    if target.exists() and (not force or target.is_dir() or target == place_of(file)):
        raise NFSparkError(f"{out} exists. Choose another --out{'' if force else ', or pass --force to replace it'}.")
    text, unnamed = first_settings(file, target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        write_text(target, text)
    except OSError as error:
        raise NFSparkError(f"Cannot write {out}: {error.strerror}. Choose another --out.") from None
    say(text[text.index("transactions:") :].partition("\n\n")[0], end="\n\n")
    columns = [key for key in unnamed if key != "first_date"]
    todo = f"Name the columns for {', '.join(columns)}" if columns else "Check these columns"
    todo += ", and set first_date," if columns != unnamed else ""
    say(f"{todo} in {out}. Then: nf-spark run --conf {out} --out runs/first")


@app.command()
def doctor(conf: Conf = None, overrides: Overrides = None) -> None:
    """Check Java, Spark, PyTorch, Horovod and GPUs."""
    from nf_spark.cli.doctor import examine

    states = []
    for part, state, detail in examine(nf_spark.load_settings(conf, overrides or []).spark):
        say(f"{part:9}{state:8}{detail}")
        states.append(state)
    if "broken" in states:
        raise typer.Exit(1)


@app.command()
def build_horovod() -> None:
    """Build Horovod against the installed PyTorch, and install it."""
    from nf_spark.cli.horovod_build import install

    install()
    say("Horovod is installed.")


@app.command()
def simulate(
    context: typer.Context,
    out: Out,
    households: Annotated[int, typer.Option(metavar="N")] = 500,
    items: Annotated[int, typer.Option(metavar="N")] = 100,
    categories: Annotated[int, typer.Option(metavar="N")] = 10,
    lines: Annotated[int, typer.Option(metavar="N", help="About how many receipt lines.")] = 100_000,
    zones: Annotated[int, typer.Option(metavar="N")] = 2,
    seed: Annotated[int, typer.Option(metavar="S")] = 0,
    store: Annotated[
        bool, typer.Option("--store", help="With promotions, loyalty, stockpiling and quantities.")
    ] = False,
    force: Force = False,
) -> None:
    """Write raw logs from a known model, with the truth and a conf.yaml."""
    sizes = {"households": households, "items": items, "categories": categories, "lines": lines, "zones": zones}
    with step(context):
        say(f"Next: nf-spark run --conf {nf_spark.simulate(out, **sizes, seed=seed, store=store)} --out DIR")
