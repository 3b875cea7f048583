"""Each model's label, colour and marker."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import PurePath

from nf_spark.reporting.parts import Part, Parts
from nf_spark.reporting.wording import printable


@dataclass(frozen=True)
class SeriesStyle:
    """Colours come from the Okabe-Ito palette, and then Tol's. Markers and dashes tell lines apart without colour."""

    label: str
    colour: str
    marker: str = "o"
    dashed: bool = False
    about: str = ""


_HPF = "The same logit, told each household's tastes by Poisson factorization."
_PRESETS = {
    "default": SeriesStyle(
        "Nested Factorization", "#0072b2", about="Learns each household's tastes and price sensitivity."
    ),
    "paper": SeriesStyle(
        "Nested Factorization (paper)", "#56b4e9", "s", about="The model as published, without additions."
    ),
    "counting": SeriesStyle("Counting", "#e69f00", "s", about="What the household bought before. It ignores prices."),
    "hpf": SeriesStyle(
        "Poisson factorization", "#cc79a7", "D", about="A recommender, HPF for short. It ignores prices."
    ),
    "mnl": SeriesStyle("Multinomial logit", "#8a8a8a", "v", about="One choice per category. Knows only demographics."),
    "nested": SeriesStyle("Nested logit", "#009e73", "^", about="Whether to buy, then what. Knows only demographics."),
    "mixed-price": SeriesStyle(
        "Mixed logit (price)", "#d55e00", "D", about="Price sensitivity varies between households."
    ),
    "mixed-intercepts": SeriesStyle(
        "Mixed logit (intercepts)", "#222222", "^", about="Tastes and price sensitivity vary."
    ),
    "mnl-hpf": SeriesStyle("Multinomial logit + HPF", "#8a8a8a", "s", True, _HPF),
    "nested-hpf": SeriesStyle("Nested logit + HPF", "#009e73", "o", True, _HPF),
    "mixed-hpf": SeriesStyle("Mixed logit + HPF", "#d55e00", "v", True, _HPF),
}
_SPARE = ["#882255", "#999933", "#332288", "#44aa99", "#aa4499"]
# Folder names that say nothing about the model.
_UNNAMED = ("model", "best")


class ModelStyles:
    """The styles of the models that a run's tables name. Those names are suffixes of the models' paths."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._styles = parts, dict[str, SeriesStyle]()
        self._spare = zip(cycle(_SPARE), cycle("osD^"), cycle([False, True, True]))
        fit, target = parts.scores("fit"), parts.first("target")
        scored = list(fit.model.unique()) if len(fit) else []
        self._presets = {part.manifest["model"]: part.manifest["preset"] for part in reversed(parts.elasticities)}
        for names in (scored, target.manifest["models"] if target else [], list(self._presets)):
            self._add(names)
        main = self.of(parts.model).label if parts.model else None
        # The main model comes first.
        self.scored: list[str] = sorted(scored, key=lambda name: self[name].label != main)

    def __getitem__(self, name: str) -> SeriesStyle:
        if name not in self._styles:
            self._add([name])
        return self._styles[name]

    def of(self, model: Part) -> SeriesStyle:
        return self[next((name for name in self._styles if self.folder(name) is model), model.name)]

    def folder(self, name: str) -> Part | None:
        end = PurePath(name).parts
        return next((part for part in self._parts.of("model") if part.path.parts[-len(end) :] == end), None)

    def preset(self, name: str) -> str | None:
        if (folder := self.folder(name)) and folder.preset:
            return folder.preset
        return self._presets.get(name) or (PurePath(name).name if PurePath(name).name in _PRESETS else None)

    def _add(self, names: list[str]) -> None:
        """Models that share a table must differ in label and in colour."""
        presets = {name: self.preset(name) for name in names}
        plain = Counter(preset for name, preset in presets.items() if PurePath(name).name in (*_UNNAMED, preset))
        taken = {presets[name] for name in names if name in self._styles}
        for name, preset in presets.items():
            if name in self._styles:
                continue
            if (same := self.folder(name)) and (seen := [one for one in self._styles if self.folder(one) is same]):
                self._styles[name] = self._styles[seen[0]]
                continue
            usual = _PRESETS.get(preset or "")
            style = (
                usual
                if usual and preset not in taken
                else SeriesStyle("", *next(self._spare), usual.about if usual else "")
            )
            label = printable(name)
            if usual and PurePath(name).name in (*_UNNAMED, preset):
                label = usual.label if plain[preset] == 1 else f"{usual.label} [{label}]"
            self._styles[name] = replace(style, label=label)
            taken.add(preset)
