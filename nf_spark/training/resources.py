"""What a worker trains with, and the choice of its engine."""

from dataclasses import dataclass

import torch

from nf_spark.distributed.group import Group
from nf_spark.errors import NFSparkError
from nf_spark.settings.model import TrainSettings
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.cpu.engine import CpuEngine
from nf_spark.training.engine import Engine
from nf_spark.training.layout import SharedTables
from nf_spark.training.threads import Threads
from nf_spark.training.torch.engine import TorchEngine

_CPU = torch.device("cpu")


def choose_engine(settings: TrainSettings, device: torch.device) -> tuple[type[Engine], torch.device]:
    """The engine and its device, for a worker that was given this `device`."""
    if settings.kernels == "fast" and settings.device == "cuda":
        raise NFSparkError(
            "train.device is cuda, but train.kernels=fast is the CPU engine. Leave out one of the two settings."
        )
    if settings.kernels == "fast" or (settings.kernels == "auto" and device == _CPU):
        return CpuEngine, _CPU
    return TorchEngine, device


def expected_engine(settings: TrainSettings) -> type[Engine]:
    """As far as the driver can tell, before the workers have their devices."""
    has_gpu = settings.device == "cuda" or (settings.device == "auto" and torch.cuda.is_available())
    return choose_engine(settings, torch.device("cuda") if has_gpu else _CPU)[0]


@dataclass(frozen=True)
class Resources:
    group: Group
    settings: TrainSettings
    arrays: ArrayStore
    threads: Threads

    def engine_for(self, shared: SharedTables) -> Engine:
        kind, device = choose_engine(self.settings, self.group.device)
        return kind(shared, device, self.threads)

    @property
    def description(self) -> dict[str, str]:
        kind, device = choose_engine(self.settings, self.group.device)
        model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
        return {"engine": kind.title, "device": f"{device}{model}"}
