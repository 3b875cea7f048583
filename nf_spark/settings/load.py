"""From a YAML file, a mapping and `key=value` overrides to validated settings."""

import gzip
import io
import os
import zlib
from collections.abc import Iterable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from nf_spark.errors import NFSparkError
from nf_spark.settings.base import merged
from nf_spark.settings.schema import DECISION_FILES, SOURCES, Settings
from nf_spark.storage import PathLike, Place, home_expanded, is_uri, place_of
from nf_spark.storage.encodings import GZIP, decoded

SettingsLike = Settings | Mapping[str, Any] | PathLike | None

MOST_BYTES, MOST_LEVELS, MOST_VALUES = 2**20, 20, 100_000


class _BeyondLimits(Exception):
    """Why, worded to follow the file's name."""


class _Loader(yaml.BaseLoader):
    """Leaves scalars as text for the schema to type, so that YAML never turns NO into false or 010 into 8."""

    _depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Count a node's values with its aliases expanded. A recursive one has no count yet."""
        self._depth += 1
        if self._depth > MOST_LEVELS:
            self._refuse(f"it is nested more than {MOST_LEVELS} levels deep")
        is_alias, node = self.check_event(yaml.AliasEvent), super().compose_node(parent, index)
        self._measure(node, is_alias)
        self._depth -= 1
        return node

    def _measure(self, node: Any, is_alias: bool) -> None:
        if not is_alias:
            inner = [] if isinstance(node, yaml.ScalarNode) else node.value
            inner = [part for pair in inner for part in pair] if isinstance(node, yaml.MappingNode) else inner
            node.values = 1 + sum(part.values for part in inner)
            node.levels = 1 + max((part.levels for part in inner), default=0)
        if getattr(node, "values", MOST_VALUES + 1) > MOST_VALUES:
            self._refuse(f"it holds more than {MOST_VALUES:,} values, once its aliases are expanded")
        if node.levels > MOST_LEVELS:
            self._refuse(f"it is nested more than {MOST_LEVELS} levels deep")

    def fetch_flow_collection_start(self, token: Any) -> None:
        """The scanner reads ahead of `compose_node`, at a cost that grows with the square of the depth."""
        if self.flow_level > MOST_LEVELS:
            self._refuse(f"it is nested more than {MOST_LEVELS} levels deep")
        super().fetch_flow_collection_start(token)

    def _refuse(self, reason: str) -> None:
        raise _BeyondLimits(reason)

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
        given |= {"model": source.model.departures(), "panel": source.panel.departures()}
    elif source is None or isinstance(source, Mapping):
        given = dict(source or {})
    else:
        given = _read_file(place_of(source) if is_uri(os.fspath(source)) else Path(source).absolute())
    try:
        return Settings.model_validate(reduce(merged, map(_parse_override, overrides), given))
    except ValidationError as error:
        raise NFSparkError(_explain(error)) from None


def _parse_yaml(text: str, origin: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.reader.ReaderError:
        raise NFSparkError(f"{origin} is not readable text. Save it as UTF-8.") from None
    except _BeyondLimits as reason:
        raise NFSparkError(f"{origin} is too large for settings: {reason}.") from None
    except yaml.YAMLError as error:
        raise NFSparkError(f"{origin} is not valid YAML: {error}") from None


def _text_of(path: Place) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        if data.startswith(GZIP) and len(data) <= MOST_BYTES:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise NFSparkError(
            f"Cannot read the settings file {path}: {getattr(error, 'strerror', None) or error}."
        ) from None
    if len(data) > MOST_BYTES:
        raise NFSparkError(f"{path} is too large for settings: it holds over {MOST_BYTES >> 20} MB.")
    return decoded(data, str(path), None, advice="Save the file as UTF-8.")


def _read_file(path: Place) -> dict[str, Any]:
    given = _parse_yaml(_text_of(path), str(path)) or {}
    if not isinstance(given, dict):
        raise NFSparkError(f"{path} must hold sections such as 'transactions:', each with its keys.")
    sections = [given.get(name) for name in SOURCES]
    joins = given["transactions"].get("join") if isinstance(given.get("transactions"), dict) else None
    named = [(section, "path") for section in (*sections, *(joins if isinstance(joins, list) else [joins]))]
    for section, key in (*named, *((given.get(name), key) for name, key in DECISION_FILES.items())):
        if isinstance(section, dict) and isinstance(section.get(key), str) and not is_uri(section[key]):
            section[key] = os.fspath(path.parent / str(home_expanded(section[key])))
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
