"""Checkpoints of version 1, whose arrays are positional and in the layout of the engine that wrote them.

The orders below describe those files, so they must never follow the model's declarations.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from nf_spark.model.stage import Stage
from nf_spark.training.snapshot import MOMENTS, PARTS, NamedArrays, as_records

_STATES = ("current", "average", "best")
_SHARED = (
    "intercept",
    "attributes",
    "demographic_effect",
    "slope_loading",
    "slope_overall",
    "slope_own",
    "slope_category",
    "week_loading",
    "week_factor",
    "intercept_overall",
    "weekday_effect",
)
_OWN = ("taste", "feature_taste", "slope_taste", "residual", "intercept")
# The CPU engine's columns: the household's and the option's latent, for the level and then for the slope.
_COLUMNS = (
    [("taste", "attributes"), ("", "demographic_effect"), ("feature_taste", ""), ("", "intercept"), ("intercept", "")],
    [("slope_taste", "slope_loading"), ("", "slope_own")],
)
_PADDING, _BETAS = 16, np.array([0.9, 0.99])
# PyTorch's Adam kept the first moment of the negated gradient.
_TORCH_MOMENTS = (("mean.first", -1), ("log_std.first", -1), ("mean.second", 1), ("log_std.second", 1))


class Version1(Mapping[str, np.ndarray]):
    """One worker's file, under the names of version 2. `kernels` is what wrote it: fast or reference."""

    def __init__(self, arrays: NamedArrays, kernels: str, stage: Stage) -> None:
        self._arrays, self._fast, self._variables = arrays, kernels == "fast", stage.shared.variables
        own = stage.formula.own_variables(0, 0)
        self._shared = {name: self._variables[name].columns for name in _SHARED if name in self._variables}
        self._own = {name: own[name].columns for name in _OWN if name in own}
        self._learned = [name for name in self._own if own[name].learned]
        self._places: tuple[dict[str, slice], dict[str, slice]] = {}, {}
        column = 0
        for pairs in _COLUMNS:
            for left, right in pairs:
                width = self._own.get(left, 0) if left else self._shared.get(right, 0)
                for name, known, places in zip((left, right), (self._own, self._shared), self._places, strict=True):
                    places.update({name: slice(column, column + width)} if name in known else {})
                column += width
            column = -(-column // _PADDING) * _PADDING
        self._width = column

    def __getitem__(self, name: str) -> np.ndarray:
        if name.startswith(("households.", "pairs.")):
            return self._records(self._arrays[name], by_pair=name.startswith("pairs."))
        return self._named_shared[name] if "." in name else self._arrays["generator.0" if name == "order" else name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._named_shared)

    def __len__(self) -> int:
        return len(self._named_shared)

    @cached_property
    def _named_shared(self) -> dict[str, np.ndarray]:
        arrays = (self._arrays[f"shared.{n}"] for n in range(len(self._arrays)))
        return dict(self._fast_shared(arrays) if self._fast else self._reference_shared(arrays))

    def _fast_shared(self, arrays: Iterator[np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
        households, options = self._places
        tables = [options, *({name: slice(width)} for name, width in self._shared.items() if name not in options)]
        for state in _STATES:
            for places in tables:
                parameters, prior = next(arrays), next(arrays)
                for name, place in places.items():
                    yield from ((f"{state}.{name}.{part}", parameters[n, :, place]) for n, part in enumerate(PARTS))
                    yield f"{state}.{name}.prior", prior[place]
            by_household, by_pair = next(arrays), next(arrays)
            for name in self._learned:
                yield (
                    f"{state}.{name}.household_prior",
                    by_household[households[name]] if name in households else by_pair[:1],
                )
        for places in tables:
            moments, decay, updated = next(arrays), next(arrays), next(arrays)
            for name, place in places.items():
                yield from ((f"adam.{name}.{moment}", moments[n, :, place]) for n, moment in enumerate(MOMENTS))
                yield from ((f"adam.{name}.decay", decay), (f"adam.{name}.updated", updated))

    def _reference_shared(self, arrays: Iterator[np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
        shapes = {name: (self._variables[name].rows, width) for name, width in self._shared.items()}

        def unpacked(packed: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
            parts = np.split(packed, np.cumsum([rows * width for rows, width in shapes.values()])[:-1])
            return ((name, part.reshape(shape)) for (name, shape), part in zip(shapes.items(), parts, strict=True))

        for state in _STATES:
            for part, packed in zip(PARTS, next(arrays), strict=True):
                yield from ((f"{state}.{name}.{part}", values) for name, values in unpacked(packed))
            yield from ((f"{state}.{name}.prior", values[0]) for name, values in unpacked(next(arrays)))
            yield from ((f"{state}.{name}.household_prior", next(arrays)) for name in self._learned)
        for (moment, sign), packed in zip(_TORCH_MOMENTS, (*next(arrays), *next(arrays)), strict=True):
            yield from ((f"adam.{name}.{moment}", sign * values) for name, values in unpacked(packed))
        steps = int(next(arrays))
        for name, (rows, _) in shapes.items():
            yield f"adam.{name}.decay", np.tile(_BETAS**steps, (rows, 1))
            yield f"adam.{name}.updated", np.full(rows, steps)

    def _records(self, matrix: np.ndarray, by_pair: bool) -> np.ndarray:
        """`matrix` has a row for each household or pair, in which one layer of all latents follows another."""
        widths = {name: width for name, width in self._own.items() if (name == "residual") == by_pair}
        ends, parts = np.cumsum([0, *widths.values()]), PARTS if self._fast else (*PARTS, "prior")
        places, width = {name: slice(*ends[n : n + 2]) for n, name in enumerate(widths)}, ends[-1]
        if self._fast and not by_pair:
            places, width = self._places[0], self._width
        moments = [(moment, 1) for moment in MOMENTS] if self._fast else _TORCH_MOMENTS
        layers = [*((state, part, 1) for state in _STATES for part in parts), *(("adam", *one) for one in moments)]
        by_layer = matrix.reshape(len(matrix), len(layers), width)
        named = {
            f"{copy}.{name}.{part}": sign * by_layer[:, n, place]
            for n, (copy, part, sign) in enumerate(layers)
            for name, place in places.items()
        }
        return as_records(len(matrix), named)
