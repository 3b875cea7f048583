"""What a step reads, and its claim on the folder that it writes."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from nf_spark.settings.load import load_settings
from nf_spark.settings.schema import DECISION_FILES, SOURCES, Settings
from nf_spark.storage import PathLike, place_of
from nf_spark.storage.inputs import protected, require_inputs_spared
from nf_spark.storage.locks import locked
from nf_spark.storage.places import outside_package
from nf_spark.storage.staging import remove_unfinished

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The arguments, of commands and of functions, that may name a file or a folder.
_INPUTS = (
    "panel",
    "model",
    "models",
    "truth",
    "tables",
    "changes",
    "receipts",
    "households",
    "items",
    "forecast",
    "plan",
)
_READING_LOGS = ("demo", "run", "prepare")
_BEFORE_DECISIONS = ("prepare", "prepare_tables", "train", "search", "evaluate", "placebo")


def reads_logs(step: str, given: Mapping[str, Any]) -> bool:
    return step in _READING_LOGS and given.get("tables") is None


def reads_decision_files(step: str) -> bool:
    return step not in _BEFORE_DECISIONS


def input_paths(step: str, given: Mapping[str, Any], settings: Settings) -> list[str]:
    """Those that the step's arguments name, and those of the settings that it reads."""
    # Elsewhere a list holds ids.
    listed = [given.get(name) for name in _INPUTS if (step, name) != ("elasticities", "households")]
    listed += [one for name in ("model", "models") if isinstance(given.get(name), list | tuple) for one in given[name]]
    paths = [os.fspath(one) for one in listed if isinstance(one, str | os.PathLike)]
    if reads_logs(step, given):
        sources = {label: source for label in SOURCES if (source := getattr(settings, label))}
        paths += [outside_package(one.path, label) for label in sources for one in sources[label].locations if one.path]
    if reads_decision_files(step):
        paths += filter(None, (getattr(getattr(settings, name), key) for name, key in DECISION_FILES.items()))
    return paths


@contextmanager
def claimed(step: str, given: Mapping[str, Any], settings: Settings, conf: PathLike | None) -> Iterator[None]:
    """Lock the step's `out`, if it has one, clear what killed jobs left there, and protect the step's inputs."""
    if given.get("out") is None:
        yield
        return
    # A run writes the placebo tests that its decisions then read.
    inputs = [path for path in input_paths(step, given, settings) if path != settings.outlook.placebo]
    with protected([*inputs, *filter(None, [conf])]), locked(given["out"]):
        require_inputs_spared(place_of(given["out"]))
        remove_unfinished(given["out"])
        yield


def claims_out(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function with the arguments `out` and `settings`. It is given the settings as loaded."""
    signature = inspect.signature(function)

    @wraps(function)
    def claiming(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        bound = signature.bind(*positional, **named)
        source = bound.arguments.get("settings")
        bound.arguments["settings"] = settings = load_settings(source)
        conf = source if isinstance(source, str | os.PathLike) else None
        with claimed(function.__name__, bound.arguments, settings, conf):
            return function(*bound.args, **bound.kwargs)

    return claiming
