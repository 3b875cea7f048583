"""What the commands share: their options, their settings and session, and skipping work that is up to date."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

import nf_spark
from nf_spark.cli.console import say
from nf_spark.distributed.submission import submitted
from nf_spark.storage.locks import require_unlocked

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

    A command that has --force ends here if its output is up to date. Otherwise that is locked until its receipt is
    filed. Under spark-submit, or given a master, a session is held so that work goes to the cluster.
    """
    from nf_spark.cli.receipts import Receipt
    from nf_spark.settings.outputs import claimed

    given, command = context.params, str(context.info_name)
    flagged = [f"{key.replace('_', '.')}={value}" for key, value in flags.items() if value is not None]
    settings = nf_spark.load_settings(conf := conf or given.get("conf"), [*(given.get("overrides") or []), *flagged])
    with ExitStack() as stack:
        # Even for a step that is skipped: YARN counts an application that never had a SparkContext as failed.
        if submitted():
            _hold_session(stack, settings)
        receipt = Receipt.of(command, given, settings) if "force" in given else None
        if receipt and not given["force"] and receipt.is_filed():
            # Unless another job is about to replace it.
            require_unlocked(given["out"])
            out = given["out"]
            say(f"{out} is up to date with these inputs and settings, so this step is skipped. --force repeats it.")
            raise typer.Exit
        stack.enter_context(claimed(command, given, settings, conf))
        if settings.spark.master and not submitted():
            _hold_session(stack, settings)

        from nf_spark.preparation.sizing import for_one_command

        yield settings if submitted() or settings.spark.master else for_one_command(settings)
        if receipt:
            receipt.file()


def _hold_session(stack: ExitStack, settings: "Settings") -> None:
    from nf_spark.distributed.hooks import signals_forwarded
    from nf_spark.distributed.sessions import spark_session

    if submitted():
        stack.enter_context(signals_forwarded())
    stack.enter_context(spark_session(settings.spark, needed_by="A command with a master"))
