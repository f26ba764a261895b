"""Threads are given up on a crowded machine, and the user's setting comes back."""

from itertools import count

import pytest
import torch

from gms.basics import cores


@pytest.fixture
def run(monkeypatch):
    """Takes each window's interruptions a second, and gives the threads in use after each."""
    before, state = torch.get_num_threads(), {"time": 10.0, "total": 0}
    monkeypatch.setattr(cores, "_watch", cores._Watch())
    monkeypatch.setattr(cores, "monotonic", lambda: state["time"])
    monkeypatch.setattr(cores, "_interruptions", lambda: state["total"])
    torch.set_num_threads(2)

    def windows(rates):
        with cores.watching():
            for number, rate in zip(count(1), rates):
                state.update(time=10 + number / 10, total=state["total"] + rate / 10)
                cores.adapt()
                yield torch.get_num_threads()

    yield lambda rates: list(windows(rates))
    torch.set_num_threads(before)


def test_a_burst_changes_nothing(run):
    assert set(run([20, 300, 300, 300, 20] * 5)) == {2}


def test_a_crowd_halves_the_threads_until_it_has_gone(run):
    found = run([200] * 5 + [0] * 40)
    assert found[:6] == [2, 2, 2, 2, 1, 1] and found[-1] == 2


def test_the_setting_is_put_back(run):
    assert run([200] * 6)[-1] == 1 and torch.get_num_threads() == 2
