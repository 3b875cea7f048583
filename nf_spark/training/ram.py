"""How much RAM a worker will need, worked out before it starts. The bytes per thing are measured, and rounded up."""

import math
from dataclasses import dataclass

from nf_spark.distributed.tasks import active_context
from nf_spark.errors import NFSparkError
from nf_spark.estimators.design import Design
from nf_spark.model.fitted import STAGES
from nf_spark.model.formula import Formula
from nf_spark.panel.calendar import SPLITS
from nf_spark.panel.read import Panel
from nf_spark.settings.limits import usable_cores, usable_ram
from nf_spark.settings.schema import Settings
from nf_spark.simd.lanes import padded
from nf_spark.storage.parquet import parquet_file
from nf_spark.training.layout import OPTIONS, RowLayout
from nf_spark.training.plan import BUNDLE_PURCHASES, Plan, load_of
from nf_spark.training.resources import expected_engine
from nf_spark.training.torch.engine import TorchEngine
from nf_spark.training.trainer import LAZY_FROM

_MB = 2**20
# Python with its libraries, and one step's scratch.
_PROCESS = 800 * _MB
_PER_ITEM, _PER_CHANGE_POINT, _PER_HOUSEHOLD, _PER_PURCHASE_READ = 300, 40, 200, 100
# The PyTorch engine's intermediate tensors, and its batches for this step and the next.
_TORCH_SCRATCH, _TORCH_PER_PURCHASE = _PROCESS // 2, 5000
_PER_TRIP, _PER_PURCHASE = 60, 170
# Four bytes each: a mean and a log std, with their average, their best and Adam's four; a draw and a gradient.
_PER_NUMBER = 4 * 12
# And for an item's: the stage's own copy with its prior, and two that validation derives.
_PER_SHARED_NUMBER = _PER_NUMBER + 4 * 5
# The share of this machine's memory that its workers may plan for.
_SHARE = 0.8
# Its history, and its row of the quantity stage.
_PER_PURCHASE_RECALLED = 120


@dataclass(frozen=True)
class RamEstimate:
    """Bytes on the worker that needs most. `resident` must fit. `households` are streamed from disk past `room`."""

    resident: int
    cache: int
    households: int
    room: float

    @property
    def cache_mb(self) -> int:
        return self.cache // _MB

    @property
    def summary(self) -> str:
        held, streamed = min(self.households, self.room), max(self.households - self.room, 0)
        text = f"Each worker needs about {_size(self.resident + self.cache + held)} of memory"
        return f"{text}, and streams {_size(streamed)} of households from disk" if streamed else text


def ram_for(panel: Panel, design: Design, plan: Plan, settings: Settings) -> RamEstimate:
    """Refuses a fit whose items alone exceed the budget."""

    def most(*counts: str) -> int:
        return max(sum(load_of(panel, own, count) for count in counts) for own in plan.shards)

    items, purchases, widths = len(panel.items), most("train_purchases"), panel.catalogue.widths
    points = 0
    for name in ("prices", "availability", *filter(panel.has_table, ["promotions", "sales"])):
        with parquet_file(panel.path / f"{name}.parquet") as file:
            points += file.metadata.num_rows
    row_widths, sizes, covariates = zip(*(_numbers(design, stage.name) for stage in STAGES), strict=True)
    shared = _PER_SHARED_NUMBER * sum(sizes)
    if (numbers := items * row_widths[0]) > LAZY_FROM:
        # Only a row's owner has Adam's four.
        shared -= 16 * (numbers - numbers // len(plan.shards))
    shelves = _PER_CHANGE_POINT * points + (_PER_ITEM + 28 * len(panel.zones)) * items
    reading = _PER_PURCHASE_READ * min(purchases, BUNDLE_PURCHASES) + _PER_HOUSEHOLD * most("households")
    # The time effects, their gradient on each thread, and their variance.
    in_time = 4 * 7 * (len(design.reference.weeks) + 1) * len(widths) * (usable_cores() + 4)
    in_torch = expected_engine(settings.train) is TorchEngine
    batching = _TORCH_SCRATCH + _TORCH_PER_PURCHASE * purchases // plan.steps if in_torch else 0
    resident, budget = _PROCESS + shared + shelves + reading + in_time + batching, _budget(settings)
    if resident > budget:
        limit = "train.memory_mb" if settings.train.memory_mb else "its share of this machine"
        raise NFSparkError(
            f"A worker needs {_size(resident)} of memory however few households it holds, and {limit} is "
            f"{_size(budget)}. The {items:,} items take {_size(shared)}, and their prices {_size(shelves)}. "
            "Lower model.item.factors, prepare with a higher panel.min_item_purchases, put fewer workers on one "
            "machine, or raise train.memory_mb."
        )
    trips = most(*(f"{split}_trips" for split in SPLITS))
    households = _PER_NUMBER * max(row_widths) * most("households")
    households += _PER_TRIP * trips + _PER_PURCHASE * purchases
    households += _PER_PURCHASE_RECALLED * purchases * (design.recall is not None)
    if len(design.reference.item_share):
        households += 4 * (2 + len(design.settings.category.promotions)) * len(panel.days) * len(widths)
    if not plan.exact_values:
        # The index of inclusive values, and how each trip departs from it in the household's own categories.
        known = min(purchases // max(most("households"), 1), len(widths))
        households += 4 * (len(panel.days) * len(widths) + trips * known)
    # Only batches that serve several passes are worth keeping. A category is bought about as often as it is wide.
    cells = 3 * plan.sampled_items if plan.sampled_items else int(widths @ widths / items + 16)
    batches = (
        0 if plan.sampled_items and not design.settings.item.history else (12 + 4 * covariates[0]) * purchases * cells,
        0
        if plan.sampled_categories and not design.settings.category.history
        else 4 * (trips * (1 + covariates[1]) + 6 * most("households")) * (len(widths) + 16),
    )
    cache = int(min(settings.train.cache_mb * _MB, (budget - resident) / 2, 2 * max(batches) + _MB))
    return RamEstimate(resident, cache, households, budget - resident - cache)


def _numbers(design: Design, stage: str) -> tuple[int, int, int]:
    """The width of a household's or an option's row, the size of the shared tables, and the number of covariates."""
    formula = Formula(design, stage)
    layout, covariates = RowLayout(formula), formula.covariate_columns
    others = (one for name, one in formula.shared_variables().items() if name not in layout.places[OPTIONS])
    return (
        layout.width,
        formula.options * layout.width + sum(one.rows * padded(one.columns) for one in others),
        covariates,
    )


def _budget(settings: Settings) -> float:
    """The driver does not know the size of a cluster's machines."""
    if settings.train.memory_mb:
        return settings.train.memory_mb * _MB
    master = context.master if (context := active_context()) else settings.spark.master or "local"
    if settings.train.workers > 1 and not master.startswith("local"):
        return math.inf
    return float(_SHARE * usable_ram() / settings.train.workers)


def _size(size: float) -> str:
    return f"{size / 2**30:.1f} GB" if size >= 2**30 else f"{size / _MB:.0f} MB"
