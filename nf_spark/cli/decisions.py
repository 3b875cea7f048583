"""The commands that put a fitted model to use."""

from typing import Annotated

import typer

import nf_spark
from nf_spark.cli import console
from nf_spark.cli.console import say, within
from nf_spark.cli.step import Conf, Force, Model, Models, Out, Overrides, PanelOption, step

app = typer.Typer()


@app.command()
def elasticities(
    context: typer.Context,
    model: Model,
    panel: PanelOption,
    out: Out,
    household: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Add this household's cross elasticities. May be repeated.")
    ] = None,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Own- and cross-price elasticities, and diversion ratios."""
    with step(context) as settings:
        console.show_elasticities(nf_spark.elasticities(model, panel, out, settings, households=household or ()))
    say(f"All tables are in {out}")


@app.command()
def whatif(
    context: typer.Context,
    model: Model,
    panel: PanelOption,
    changes: Annotated[str, typer.Option(metavar="FILE", help="item_id, and price, price_factor or available.")],
    out: Out,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Units, revenue, profit and consumer surplus at other prices or stock."""
    with step(context) as settings:
        console.show_whatif(nf_spark.whatif(model, panel, changes, out, settings), settings.intervals.level)
    console.show_notes(out, "whatif")
    say(f"All tables are in {out}")


@app.command()
def target(
    context: typer.Context,
    model: Models,
    panel: PanelOption,
    out: Out,
    truth: Annotated[str | None, typer.Option(metavar="DIR", help="The model that scores. Default: the first.")] = None,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """The paper's study of targeting. For coupons to send, use coupons."""
    with step(context) as settings:
        console.show_target(nf_spark.target(model, panel, out, settings, truth=truth))
    console.show_notes(out, "target")
    say(f"The study's list is {within(out, 'send_to.csv')}")


@app.command()
def fold_in(
    context: typer.Context,
    model: Model,
    panel: PanelOption,
    out: Out,
    receipts: Annotated[
        str | None, typer.Option(metavar="FILE", help="household_id, date and item_id. Default: the panel's trips.")
    ] = None,
    households: Annotated[str | None, typer.Option(metavar="FILE", help="household_id and features.")] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Fit known households again, to these trips alone.")] = False,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Add new households to a model, with its items' parameters fixed."""
    with step(context) as settings:
        nf_spark.fold_in(model, panel, receipts, out, settings, households=households, refit=refit)
    say(f"The model with these households is {out}")


@app.command()
def add_items(
    context: typer.Context,
    model: Model,
    items: Annotated[str, typer.Option(metavar="FILE", help="item_id, category, price and features.")],
    out: Out,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Add items that have no sales yet to a model."""
    with step(context) as settings:
        nf_spark.add_items(model, items, out, settings)
    say(f"The model with these items is {out}")
