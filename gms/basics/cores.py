"""Giving up threads while other programs use the cores.

torch's threads wait for each other at the end of every operation. If one of them keeps losing its
core, thousands of small operations each wait for it, and fewer threads finish sooner.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

import torch

# Seconds: over which interruptions are counted, and after which more threads are tried again.
WINDOW, RETRY = 0.06, 3.0
# Interruptions a second for each thread. A shared core gives about 90, and an idle one 15.
CROWDED = 45
# An idle machine has bursts of them too, so it takes this many crowded windows in a row.
PATIENCE = 5


class _Watch(threading.local):
    """The user's number of threads, or zero outside `watching`; and how many may be in use."""

    usual = 0
    allowed = sys.maxsize
    since = lowered = 0.0
    interruptions = n_crowded = 0


_watch = _Watch()


@contextmanager
def watching() -> Iterator[None]:
    """Within this, `adapt` may lower torch's number of threads. It is put back at the end."""
    if _watch.usual or (usual := torch.get_num_threads()) == 1:
        yield
        return
    _watch.usual = usual
    _watch.allowed = usual if monotonic() > _watch.lowered + RETRY else _watch.allowed
    try:
        _use(_watch.allowed)
        yield
    finally:
        _watch.usual = 0
        if _watch.allowed < usual:
            torch.set_num_threads(usual)


def adapt() -> None:
    """Call this between steps. It costs a reading of the clock."""
    if not _watch.usual or (now := monotonic()) < _watch.since + WINDOW:
        return
    rate = (_interruptions() - _watch.interruptions) / (now - _watch.since)
    if _watch.allowed > 1:  # one thread waits for no other, and learns nothing
        _watch.n_crowded = (_watch.n_crowded + 1) * (rate > CROWDED * _watch.allowed)
    if _watch.n_crowded >= PATIENCE:
        _watch.lowered, _watch.n_crowded = now, PATIENCE - 2
        _use(_watch.allowed // 2)
    elif _watch.allowed < _watch.usual and now > _watch.lowered + RETRY:
        _use(2 * _watch.allowed)
    else:
        _use(_watch.allowed)


def _use(n_threads: int) -> None:
    before, _watch.allowed = _watch.allowed, min(n_threads, _watch.usual)
    if _watch.allowed < torch.get_num_threads() or _watch.allowed > before:
        torch.set_num_threads(_watch.allowed)
    _watch.since, _watch.interruptions = monotonic(), _interruptions()


def _interruptions() -> int:
    """How often the system has taken a core from this process. Windows does not say."""
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_nivcsw
