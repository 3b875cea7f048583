"""The commands of a pricing team's week."""

from typing import Annotated

import typer

import nf_spark
from nf_spark.cli import plan_tables
from nf_spark.cli.console import say, show_notes, within
from nf_spark.cli.step import Conf, Force, Model, Out, Overrides, PanelOption, step

app = typer.Typer()

Weeks = Annotated[int, typer.Option(metavar="N", help="How many weeks, from the day after the panel's last trip.")]


@app.command()
def forecast(
    context: typer.Context,
    model: Model,
    panel: PanelOption,
    out: Out,
    weeks: Weeks = 4,
    plan: Annotated[
        str | None, typer.Option(metavar="FILE", help="Prices and promotions. Default: regular prices.")
    ] = None,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Units, revenue and profit in the weeks ahead, with predictive intervals."""
    with step(context) as settings:
        tables = nf_spark.forecast(model, panel, out, settings, weeks=weeks, plan=plan)
    plan_tables.show_forecast(tables, settings.forecast.level, plan is not None)
    show_notes(out, "forecast")
    say(f"Each item's weeks are in {within(out, 'items.csv')}")


@app.command()
@app.command("optimize", hidden=True)
def optimise(
    context: typer.Context,
    model: Model,
    panel: PanelOption,
    out: Out,
    weeks: Weeks = 4,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """The best regular prices within your rules. Also spelled optimize."""
    with step(context) as settings:
        tables = nf_spark.optimise(model, panel, out, settings, weeks=weeks)
    plan_tables.show_prices(tables, settings.intervals.level, weeks)
    show_notes(out, "optimise")
    say(f"The prices to change are in {within(out, 'plan.csv')}")


@app.command()
def promotions(
    context: typer.Context,
    model: Model,
    panel: PanelOption,
    out: Out,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """What each past promotion earned, after its rivals' loss and its dip."""
    with step(context) as settings:
        plan_tables.show_promotions(nf_spark.promotions(model, panel, out, settings))
    show_notes(out, "promotions")
    say(f"All events are in {within(out, 'events.csv')}")


@app.command()
def coupons(
    context: typer.Context,
    model: Model,
    panel: PanelOption,
    budget: Annotated[float, typer.Option(metavar="MONEY", help="The most to spend on discounts and contacts.")],
    out: Out,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Spend a budget on the coupons that are expected to pay."""
    with step(context) as settings:
        plan_tables.show_coupons(nf_spark.coupons(model, panel, out, settings, budget=budget))
    show_notes(out, "coupons")
    say(f"The coupons are in {within(out, 'send.csv')}, and the control group in control.csv")


@app.command()
def delist(
    context: typer.Context,
    model: Model,
    panel: PanelOption,
    out: Out,
    conf: Conf = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Order items by the profit that is lost without them."""
    with step(context) as settings:
        plan_tables.show_delisting(nf_spark.delist(model, panel, out, settings), settings.delist.weeks)
    show_notes(out, "delist")
    say(f"The whole list is in {within(out, 'items.csv')}")
