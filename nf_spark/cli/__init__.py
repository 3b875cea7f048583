"""The command line: a thin caller of the public API."""

import sys
import traceback

import typer

from nf_spark.cli import check_gpu, console, decisions, fitting, planning, starting, updating
from nf_spark.cli.signals import stopped_by_signals
from nf_spark.errors import NFSparkError, without_secrets
from nf_spark.settings.limits import thread_pool_defaults
from nf_spark.settings.process import environment_defaults, homeless_defaults, tune_garbage_collector

app = typer.Typer(
    help="Estimate retail demand with Nested Factorization.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in (starting, fitting, updating, planning, decisions, check_gpu):
    app.registered_commands += commands.app.registered_commands


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake exits with status 2, and no traceback."""
    console.show_progress()
    tune_garbage_collector()
    try:
        with stopped_by_signals(), environment_defaults(thread_pool_defaults() | homeless_defaults()):
            app(arguments, prog_name="nf-spark")
    except NFSparkError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except Exception:
        sys.exit(without_secrets(traceback.format_exc()))
