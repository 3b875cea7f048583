"""The command that checks a GPU against the CPU."""

import logging
from typing import Annotated

import typer

from nf_spark.cli.console import say
from nf_spark.cli.step import Conf, Overrides, PanelOption, step
from nf_spark.errors import NFSparkError

app = typer.Typer()


@app.command()
def check_gpu(
    context: typer.Context,
    panel: PanelOption,
    passes: Annotated[int, typer.Option(metavar="N", min=1, help="Of each stage.")] = 12,
    device: Annotated[str, typer.Option(metavar="NAME", help="cuda, or cpu to try the check without a GPU.")] = "cuda",
    conf: Conf = None,
    overrides: Overrides = None,
) -> None:
    """Check a GPU's scores and speed against the CPU's, on a short fit."""
    from nf_spark.steps.check_gpu import TOLERANCE, compare_engines

    if device not in ("cuda", "cpu"):
        raise NFSparkError(f"--device must be cuda or cpu, not '{device}'.")
    # These fits are short on purpose, so their progress and their lack of convergence are no news.
    progress = logging.getLogger("nf_spark.training.records")
    progress.disabled = True
    try:
        with step(context) as settings:
            table = compare_engines(panel, settings, device, passes)
    finally:
        progress.disabled = False
    for row in table.itertuples():
        say(f"Item {row.item:.4f}, category {row.category:.4f}, in {row.seconds:.1f} s: {row.engine}")
    gap, speed = table[["item", "category"]].diff().abs().max(axis=None), table.seconds[0] / table.seconds[1]
    agree = "agree" if gap <= TOLERANCE else "DISAGREE"
    say(f"The scores {agree}: they differ by {gap:.4f}. The PyTorch engine is {speed:.2f} times as fast.")
    if not gap <= TOLERANCE:
        raise typer.Exit(1)
