"""Copies between the host and the device. None of them makes the training thread wait for a GPU."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Loaded = TypeVar("Loaded")


class Transfers:
    """On the CPU a tensor shares the array's memory, and nothing is copied."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.shares_memory = device, device.type == "cpu"
        self._stream: Any = torch.cuda.Stream(device) if device.type == "cuda" else None
        self._compute: Any = self._stream and torch.cuda.current_stream(device)

    def upload(self, values: np.ndarray) -> Tensor:
        """Through pinned memory, so that the copy is asynchronous."""
        tensor = torch.from_numpy(values)
        if self._stream is None:
            return tensor.to(self.device)
        tensor = tensor.pin_memory().to(self.device, non_blocking=True)
        # Its memory must not be reused before the steps that read it have run.
        tensor.record_stream(self._compute)
        return tensor

    def in_background(self, load: Callable[[], Loaded]) -> Callable[[], Loaded]:
        """Run `load` with its uploads on a side stream. The result's function orders later work after them."""
        with torch.cuda.stream(self._stream) if self._stream else nullcontext():
            loaded = load()
        uploaded = self._stream and self._stream.record_event()

        def receive() -> Loaded:
            if uploaded:
                self._compute.wait_event(uploaded)
            return loaded

        return receive

    def download(self, pairs: list[tuple[Tensor, np.ndarray]]) -> Callable[[], None]:
        """Start copying each tensor to its array. The result's function waits and completes that, on any thread."""
        copies = [] if self.shares_memory else [(tensor.to("cpu", non_blocking=True), out) for tensor, out in pairs]
        downloaded = self._stream and self._compute.record_event()

        def complete() -> None:
            if downloaded:
                downloaded.synchronize()
            for tensor, out in copies:
                out[...] = tensor.numpy()

        return complete
