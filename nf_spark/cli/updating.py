"""The command that continues a model on a newer panel."""

import textwrap
from typing import Annotated

import typer

import nf_spark
from nf_spark.cli import console
from nf_spark.cli.console import say, within
from nf_spark.cli.step import Conf, Force, Model, Out, Overrides, PanelOption, step

app = typer.Typer()


@app.command()
def update(
    context: typer.Context,
    model: Model,
    panel: PanelOption,
    out: Out,
    forecast: Annotated[str | None, typer.Option(metavar="DIR", help="A forecast to check against the sales.")] = None,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Continue a model on a newer panel, and report what has changed."""
    with step(context) as settings:
        updated = nf_spark.update(model, panel, out, settings, forecast=forecast)
    console.show_update(updated.path / "update")
    for note in updated.manifest["update"]["notes"]:
        say(textwrap.fill(note, 120))
    say(f"The updated model is {out}, and these tables are in {within(out, 'update')}")
    if settings.tracking.enabled:
        console.show_mlflow()
