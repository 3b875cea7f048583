"""Workers as threads of this process, whose collectives go through shared memory."""

import threading
from concurrent.futures import ThreadPoolExecutor

import torch

from nf_spark.distributed.group import Group, Pending


def on_workers(count, work):
    """Each worker's result of `work(group)`."""
    posted, barrier = [None] * count, threading.Barrier(count, timeout=300)

    def gathered(rank, value):
        posted[rank] = value
        barrier.wait()
        found = list(posted)
        barrier.wait()
        return found

    def run(rank):
        def start_sum(tensor):
            tensor.copy_(sum(gathered(rank, tensor.clone())))
            return Pending(lambda: True, lambda: None)

        def start_exchange(rows, sent, coming):
            parts = [one[rank] for one in gathered(rank, rows.clone().split(sent))]
            assert list(map(len, parts)) == coming
            return Pending(lambda: True, lambda: torch.cat(parts))

        try:
            return work(Group(rank, count, start_sum=start_sum, start_exchange=start_exchange))
        except BaseException:
            barrier.abort()
            raise

    with ThreadPoolExecutor(count) as pool:
        futures = [pool.submit(run, rank) for rank in range(count)]
    errors = [error for future in futures if (error := future.exception())]
    for error in sorted(errors, key=lambda error: isinstance(error, threading.BrokenBarrierError)):
        raise error
    return [future.result() for future in futures]
