"""Seeing a request before MLflow does, which would drop a misspelt price and read the price `true` as 1.

MLflow has no hook for that, so two of its functions are wrapped. Other models' requests pass untouched.
"""

import io
import json
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import wraps
from importlib import import_module
from inspect import signature
from typing import Any

import pandas as pd

# Every release has this module, so any of them can load the model.
LOADER = "nf_spark.tracking.scorer"
_PRICES = ("price", "regular_price")
_FLAG = "A price is true or false. Give a number, or use the column 'available'."


def misspelt(columns: Iterable[Any], inputs: list[str]) -> str | None:
    """The complaint about the first column that is an input's name but for case, spacing or the order of its letters.

    A looser match would refuse a table's other columns, such as purchased or zone_id.
    """
    by_letters = {_letters(name): name for name in inputs}
    for name in map(str, columns):
        if name not in inputs and (meant := by_letters.get(_letters(name))):
            return f"The column '{name}' is no input, and would be ignored. Name it '{meant}', or leave it out."
    return None


def _letters(name: str) -> str:
    return "".join(sorted(re.sub(r"[\W_]", "", name.casefold())))


def _columns(data: Any) -> list[Any]:
    if isinstance(data, list):
        return list(dict.fromkeys(name for row in data if isinstance(row, Mapping) for name in row))
    return list(data if isinstance(data, Mapping) else getattr(data, "columns", ()))


def _has_flag_for_price(data: Any, as_price: bool = False) -> bool:
    """In any of the server's JSON layouts."""
    if isinstance(data, list):
        return any(_has_flag_for_price(one, as_price) for one in data)
    if not isinstance(data, dict):
        return as_price and isinstance(data, bool)
    if "columns" in data and "data" in data:
        return _has_flag_for_price([dict(zip(data["columns"], row, strict=False)) for row in data["data"]])
    return any(_has_flag_for_price(value, name in _PRICES) for name, value in data.items())


def _check_frame(data: Any, input_schema: Any, flavor: Any = None, **_: Any) -> str | None:
    if not input_schema or flavor != LOADER:
        return None
    loose = data
    if isinstance(data, pd.DataFrame):
        loose = {name: data[name].tolist() for name in _PRICES if name in data and data[name].dtype in (object, bool)}
    return _FLAG if _has_flag_for_price(loose) else misspelt(_columns(data), input_schema.input_names())


def _check_body(data: bytes | str, content_type: str, model: Any, **_: Any) -> str | None:
    """MLflow itself reports a body that cannot be parsed."""
    with suppress(ValueError, TypeError, RecursionError):
        is_ours = model.metadata.flavors["python_function"].get("loader_module") == LOADER
        if is_ours and re.search("true|false", text := data.decode() if isinstance(data, bytes) else data, re.I):
            if "csv" in content_type:
                body = pd.read_csv(io.StringIO(text), usecols=lambda name: name in _PRICES).to_dict("list")
            else:
                body = json.loads(text)
            if _has_flag_for_price(body):
                return _FLAG
    return None


def _guard(module: Any, name: str, check: Callable[..., str | None]) -> None:
    from mlflow.exceptions import MlflowException

    if (function := getattr(module, name, None)) is None or hasattr(function, "guarded_by_nf_spark"):
        return
    parameters = signature(function)

    @wraps(function)
    def guarded(*positional: Any, **named: Any) -> Any:
        if complaint := check(**parameters.bind(*positional, **named).arguments):
            raise MlflowException.invalid_parameter_value(complaint)
        return function(*positional, **named)

    vars(guarded)["guarded_by_nf_spark"] = True
    setattr(module, name, guarded)


def guard_requests() -> None:
    _guard(import_module("mlflow.pyfunc"), "_validate_prediction_input", _check_frame)
    _guard(sys.modules.get("mlflow.pyfunc.scoring_server"), "invocations", _check_body)
