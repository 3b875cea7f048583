"""What the commands share: their options, their settings and session, and skipping work that is up to date."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

import nf_spark
from nf_spark.cli.console import say

if TYPE_CHECKING:
    from nf_spark.settings.schema import Settings

Conf = Annotated[str | None, typer.Option(metavar="FILE", help="Settings, as YAML.")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a setting.")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The folder to write: a path or a URI.")]
PanelOption = Annotated[str, typer.Option(metavar="DIR", help="A panel made by prepare.")]
Model = Annotated[str, typer.Option(metavar="DIR", help="A model made by train.")]
Models = Annotated[list[str], typer.Option(metavar="DIR", help="A model made by train. May be repeated.")]
SplitOption = Annotated[str, typer.Option(metavar="NAME", help="train, validation or test.")]
Force = Annotated[bool, typer.Option("--force", help="Do the work even if --out is up to date.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint of an interrupted fit.")]


@contextmanager
def step(context: typer.Context, conf: str | None = None, /, **flags: object) -> Iterator["Settings"]:
    """Yield the settings, with `flags` such as train_seed overriding them.

    A command that has --force ends here if its output is up to date. Under spark-submit, or given a master, a session
    is held so that work goes to the cluster.
    """
    from nf_spark.cli.receipts import Receipt

    given = context.params
    flagged = [f"{key.replace('_', '.')}={value}" for key, value in flags.items() if value is not None]
    settings = nf_spark.load_settings(conf or given.get("conf"), [*(given.get("overrides") or []), *flagged])
    receipt = Receipt.of(str(context.info_name), given, settings) if "force" in given else None
    if receipt and not given["force"] and receipt.is_filed():
        say(
            f"{given['out']} is up to date with these inputs and settings, so this step is skipped. --force repeats it."
        )
        raise typer.Exit

    from nf_spark.distributed.sessions import spark_session, submitted
    from nf_spark.preparation.sizing import for_one_command

    if submitted() or settings.spark.master:
        with spark_session(settings.spark):
            yield settings
    else:
        yield for_one_command(settings)
    if receipt:
        receipt.file()
