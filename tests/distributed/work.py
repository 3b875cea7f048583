"""What the tests' workers run. It has a module of its own so that they can import it."""

import torch

from nf_spark import NFSparkError
from tests.training.trainers import shared_gradients


def save_gradients(panel, rows, folder, group):
    torch.save(shared_gradients(panel, rows[group.rank], group), folder / f"{group.rank}.pt")


def fail_on_second_worker(group):
    if group.rank == 1:
        raise NFSparkError("shard 7 is damaged")
    group.sum(torch.ones(1))
