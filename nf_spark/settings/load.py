"""From a YAML file, a mapping and `key=value` overrides to validated settings."""

from collections.abc import Iterable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from nf_spark.errors import NFSparkError
from nf_spark.settings.base import merged
from nf_spark.settings.schema import SOURCES, Settings
from nf_spark.storage import PathLike, home_expanded

SettingsLike = Settings | Mapping[str, Any] | PathLike | None


class _Loader(yaml.BaseLoader):
    """Leaves scalars as text for the schema to type, so that YAML never turns NO into false or 010 into 8."""

    def construct_scalar(self, node: Any) -> Any:
        return None if node.style is None and node.value in ("", "~", "null", "Null", "NULL") else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"the key '{key.value}' appears twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def load_settings(source: SettingsLike = None, overrides: Iterable[str] = ()) -> Settings:
    """Read settings from a YAML file or a mapping, then apply overrides such as "train.workers=2".

    Paths in a file are relative to that file. All other paths are relative to the working directory.
    """
    overrides = list(overrides)
    if isinstance(source, Settings):
        if not overrides:
            return source
        given = source.model_dump(by_alias=True)
        given["model"] = source.model.departures()
    elif source is None or isinstance(source, Mapping):
        given = dict(source or {})
    else:
        given = _read_file(Path(source))
    try:
        return Settings.model_validate(reduce(merged, map(_parse_override, overrides), given))
    except ValidationError as error:
        raise NFSparkError(_explain(error)) from None


def _parse_yaml(text: str | bytes, origin: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.reader.ReaderError:
        raise NFSparkError(f"{origin} is not readable text. Save it as UTF-8.") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise NFSparkError(f"{origin} is not valid YAML: {error}") from None


def _read_file(path: Path) -> dict[str, Any]:
    try:
        given = _parse_yaml(path.read_bytes(), str(path)) or {}
    except OSError as error:
        raise NFSparkError(f"Cannot read the settings file {path}: {error.strerror}.") from None
    if not isinstance(given, dict):
        raise NFSparkError(f"{path} must hold sections such as 'transactions:', each with its keys.")
    for section in (given.get(name) for name in SOURCES):
        if isinstance(section, dict) and isinstance(section.get("path"), str) and "://" not in section["path"]:
            section["path"] = str(path.absolute().parent / home_expanded(section["path"]))
    return {name: section for name, section in given.items() if section is not None}


def _parse_override(override: str) -> dict[str, Any]:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise NFSparkError(f"--set takes key=value, such as train.seed=1, not '{override}'.")
    # Spark's own keys contain dots.
    steps = key.strip().split(".", 2 if key.startswith("spark.conf.") else -1)
    nested = _parse_yaml(text, f"The value of {key}")
    for step in reversed(steps):
        nested = {step: nested}
    return nested


def _explain(error: ValidationError) -> str:
    """One line per setting. Pydantic reports each failed branch of a union, under a made-up last key."""
    problems: dict[str, list[str]] = {}
    for problem in error.errors():
        steps = [str(step) for step in problem["loc"]]
        key = ".".join(step for step in steps if "[" not in step and step not in ("str", "bool"))
        message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if problem["type"] == "missing":
            message = "this key is required"
        elif problem["type"] == "model_type":
            message = f"should be a section with keys, not {problem['input']!r}"
        elif problem["type"] != "value_error":
            message += f", not {problem['input']!r}"
        problems.setdefault(key or "top level", []).append(message)
    return "Bad settings:\n" + "\n".join(f"  {key}: {'; or '.join(texts)}" for key, texts in problems.items())
