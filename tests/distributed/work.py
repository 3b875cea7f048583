"""What the tests' workers run. It has a module of its own so that they can import it."""

import json
import os
from unittest.mock import patch

import numpy as np
import psutil
import torch

from nf_spark import NFSparkError
from nf_spark.training import trainer
from tests.training.trainers import item_trainer, setup_of, shared_gradients


def save_listeners(driver, path):
    """The addresses on which the driver, Spark and the workers listen."""
    family = psutil.Process(driver)
    pids = {one.pid for one in (family, *family.children(recursive=True))}
    found = [one for one in psutil.net_connections("tcp") if one.pid in pids and one.status == psutil.CONN_LISTEN]
    path.write_text(json.dumps([one.laddr.ip for one in found]))


def save_gradients(panel, rows, folder, driver, group):
    save_listeners(driver, folder / f"{group.rank}.json")
    np.savez(folder / f"gradients-{group.rank}.npz", **shared_gradients(panel, rows[group.rank], group))
    for kernels in ("fast", "reference"):
        np.savez(folder / f"{kernels}-{group.rank}.npz", **lazy_step(panel, rows[group.rank], group, kernels))


def lazy_step(panel, rows, group, kernels):
    """The items' parameters before and after a sampled step of one household, the rows that it used, and its own."""
    block = panel.read_shards(list(panel.shards)).take(rows[:1])
    with patch.object(trainer, "LAZY_FROM", 0):
        lazy = item_trainer(setup_of(panel, [block], kernels, group, sampled_items=2))
    before = lazy.shared.options.parameters.copy()
    with patch.object(lazy, "update_idle_rows"):
        lazy.run_steps([0])
    cells = lazy.batch(0, 0, 1, 0).cells
    found = {"before": before, "parameters": lazy.shared.options.parameters, "used": cells.option[cells.weight > 0]}
    return found | {"sent": np.concatenate(lazy.owners.wanted), "states": len(lazy.shared.options.moments)}


def fail_on_second_worker(group, kind=NFSparkError):
    if group.rank == 1:
        raise kind("shard 7 is damaged")
    group.sum(torch.ones(1))


def end_silently(ranks, group):
    """As an aborted worker may: with the status of success, and after the last sum of its work."""
    group.sum(torch.ones(1))
    if group.rank in ranks:
        os._exit(0)


def die_on_second_worker(folder, group):
    group.sum(torch.ones(1))
    if group.rank == 1:
        (folder / f"attempt-{os.getpid()}").touch()
        os._exit(9)
    group.sum(torch.ones(1))
