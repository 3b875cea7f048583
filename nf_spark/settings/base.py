"""What every section of the settings has in common."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, model_validator

from nf_spark.errors import suggest

FeatureChoice = Literal["all"] | list[str]


class Section(BaseModel):
    """Frozen settings in which an unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False, populate_by_name=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), known)}")
        return given


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Deep-merge `changes` into `base`, leaving both untouched."""
    result = dict(base)
    for key, value in changes.items():
        both_nested = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value) if both_nested else value
    return result


def flattened(settings: Mapping[str, Any], prefix: str = "") -> list[tuple[str, str]]:
    """Nested settings as text under dotted keys."""
    pairs = []
    for key, value in settings.items():
        pairs += flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, str(value))]
    return pairs


def differences(base: dict[str, Any], result: dict[str, Any]) -> dict[str, Any]:
    """The minimal changes for which `merged(base, changes)` is `result`, given that the two have the same keys."""
    changed = ((key, value) for key, value in result.items() if value != base[key])
    return {key: differences(base[key], value) if isinstance(value, dict) else value for key, value in changed}
