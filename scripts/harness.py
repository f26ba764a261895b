"""Runs each contestant in a process of its own, so that thread pools do not fight."""

import multiprocessing
import os
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
SPAWN = multiprocessing.get_context("spawn")


def timed(function, *args, **options):
    start = perf_counter()
    result = function(*args, **options)
    return result, perf_counter() - start


def alone(function, *args):
    """The function's result, from a fresh process."""
    with ProcessPoolExecutor(1, SPAWN) as pool:
        return pool.submit(function, *args).result()


def on_every_core(function, *args):
    """Seconds for each draw when every core runs `function` on one thread.

    The function returns its own seconds for each draw, so start-up is not charged to a peer.
    It calls `start_together` once it is set up.
    """
    with SPAWN.Manager() as manager, ProcessPoolExecutor(CORES, SPAWN) as pool:
        barrier = manager.Barrier(CORES)
        jobs = [pool.submit(_on_one_thread, function, barrier, *args) for _ in range(CORES)]
        return 1 / sum(1 / job.result() for job in jobs)


def _on_one_thread(function, barrier, *args):
    from threadpoolctl import threadpool_limits

    def start_together():
        threadpool_limits(1)
        barrier.wait()

    return function(start_together, *args)


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
