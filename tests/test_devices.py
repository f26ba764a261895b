"""Every procedure on a simulated GPU, with and without float64, against the CPU."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache

import pytest
import torch

from gms.generator.validation import accuracy, pay_off
from gms.losses.glm import Probit

from devices import cases, simulated, trials
from harness import SPAWN

TRAINER = []


def start():
    TRAINER.append(simulated.switch_on())
    # A simulated operation is slow, and the number of exact draws changes nothing that is tested.
    accuracy.ExactReference.draw_budget = lambda *_: 40
    pay_off.MAX_SECONDS = 0  # nor does timing more than one batch


@pytest.fixture(scope="module")
def run():
    """Runs a function in a process of its own, since torch cannot forget a device."""
    with ProcessPoolExecutor(1, SPAWN, start) as pool:
        yield lambda function, *args: pool.submit(function, *args).result()


on_cpu = cache(cases.answer)


def gap(name, apple):
    simulated.CARD.apple = apple
    try:
        return cases.gap(cases.answer(name, simulated.NAME, TRAINER[0]), on_cpu(name))
    finally:
        simulated.CARD.apple = False


@pytest.mark.parametrize("apple", [False, True], ids=["as CUDA", "as MPS"])
@pytest.mark.parametrize("name", cases.CASES)
def test_the_device_gives_the_cpus_answer(run, name, apple):
    assert run(gap, name, apple) <= cases.CASES[name][1]


def objections():
    there, here = torch.ones(3, device=simulated.NAME), torch.ones(3)
    for wrong in (
        lambda: there + here,
        lambda: torch.cat([there, here]),
        lambda: here[there.long()],
        lambda: here.add_(there[0]),
        lambda: there.long() @ there.long(),
        there.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError)):
            wrong()
    return (there * here.sum())[torch.arange(2)].tolist()


def test_the_device_objects_as_cuda_does(run):
    assert run(objections) == [3, 3]


def bound_to_the_cpu():
    return trials.bound_to_the_cpu(TRAINER[0])


def test_a_function_that_is_bound_to_the_cpu_stays_there_and_says_so(run):
    for name, (said, distance) in run(bound_to_the_cpu).items():
        assert said and distance < 0.02, name


def test_chunks_fit_the_free_memory_or_are_halved_until_they_do(run):
    told, untold = (run(trials.with_little_memory, reported) for reported in (True, False))
    assert told["ran out"] == 0 and 0.1 < told["share"] < 1 and told["gap"] < 0.02
    assert 0 < untold["ran out"] < 10 and untold["gap"] < 0.02


def test_a_large_design_crosses_once(run):
    assert run(trials.large_design) < 1.2


def test_a_training_step_never_waits_and_generated_draws_wait_once(run):
    step, generated, exact = run(trials.traffic).values()
    assert (step["waits"], generated["waits"]) == (0, 1)
    assert exact["bytes"] < 1.05 * 200 * 20_190 * 4


def test_the_probit_loss_in_single_precision_follows_log_ndtr():
    z = torch.linspace(-40, 8, 481, dtype=torch.float64)
    found, expected = Probit._log_cdf(z.float()).double(), torch.special.log_ndtr(z)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)
