"""Training that is stopped in any way resumes to the result it would have had."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

import gms
from gms.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::gms.AccuracyWarning")
ALPHA = np.random.default_rng(0).exponential(size=(20, 10))
TINY = {"n_groups": 10, "width": 8, "batch_size": 16, "max_steps": 120, "early_stopping": False}
# The command, killed in the middle of writing its second checkpoint.
KILLED = """
import os, signal, sys
from gms.cli import main
sync, calls = os.fsync, []
def sync_or_die(descriptor):
    calls.append(sync(descriptor))
    if len(calls) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = sync_or_die
main(sys.argv[1:])
"""


def build(table, formula="count ~ x", **options):
    return gms.Model.from_formula(formula, table, **{"loss": "poisson"} | options)


def at_step(step, action):
    """Options for a Trainer that acts just before a step."""

    def act(trainer, *_):
        if trainer.global_step == step:
            action()

    return {"callbacks": [LambdaCallback(on_train_batch_start=act)]}


def never():
    pytest.fail("This step should not have been taken.")


def assert_same(one, other):
    assert one.report.history["error"].equals(other.report.history["error"])
    assert (one(ALPHA) == other(ALPHA)).all()


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_the_command_resumes_after_a_kill(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("data.csv")
    flags = "--loss poisson --groups 10 --max-steps 110 --quiet"
    train = ["train", "data.csv", "count ~ x", *flags.split()]
    line = [*train, "--output", "resumed.gms", "--checkpoint", "run.ckpt"]
    threads = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    killed = subprocess.run([sys.executable, "-c", KILLED, *line, "--seed", "5"], env=threads)
    assert killed.returncode == -signal.SIGKILL and not Path("resumed.gms").exists()
    assert torch.load("run.ckpt", weights_only=True)["global_step"] == 50
    assert main(line) == main([*train, "--output", "whole.gms", "--seed", "5"]) == 0
    assert_same(gms.load("resumed.gms"), gms.load("whole.gms"))


@pytest.mark.parametrize(
    ("stop", "raised", "options"),
    [
        (signal.SIGINT, KeyboardInterrupt, {}),
        (signal.SIGTERM, SystemExit, {}),
        # The paper's rule stops by the last hundred losses, so those must be kept too.
        (signal.SIGINT, KeyboardInterrupt, {"preset": "paper", "early_stopping": True}),
    ],
)
def test_a_signal_keeps_the_last_checkpoint(frame, tmp_path, stop, raised, options):
    model, path, options = build(frame), tmp_path / "run.ckpt", TINY | options | {"seed": 0}
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    with pytest.raises(raised) as caught:
        gms.train(
            model,
            checkpoint=path,
            trainer=at_step(70, lambda: signal.raise_signal(stop)),
            **options,
        )
    signal.signal(signal.SIGINT, handler)
    assert getattr(caught.value, "code", 143) == 143 and list(tmp_path.iterdir()) == [path]
    resumed = gms.train(model, checkpoint=path, trainer=at_step(49, never), **options)
    assert_same(resumed, gms.train(model, **options))


def test_the_command_says_how_to_resume_after_ctrl_c(frame, tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gms.GeneratorModule, "on_train_epoch_end", interrupt)
    frame.to_csv("data.csv")
    line = "train data.csv y~x --output g.gms --checkpoint run.ckpt --max-steps 2 --quiet"
    assert main(line.split()) == 130
    assert capsys.readouterr().err == "gms: error: Interrupted. Run the same command to resume.\n"


def test_a_run_that_stopped_early_stays_stopped(frame, tmp_path):
    options = TINY | {"checkpoint": tmp_path / "run.ckpt", "early_stopping": True}
    options |= {"tolerance": np.float64(1), "width": np.int64(8)}
    first = gms.train(build(frame), **options)
    assert first.report.history.index[-1] == 50
    assert_same(gms.train(build(frame), trainer=at_step(50, never), **options), first)


@pytest.fixture
def checkpoint(frame, tmp_path):
    path = tmp_path / "run.ckpt"
    gms.train(build(frame), checkpoint=path, seed=0, **TINY | {"max_steps": 1})
    return path


def test_a_checkpoint_of_another_run_is_refused_and_kept(frame, checkpoint):
    content, same = checkpoint.read_bytes(), build(frame)
    for model, options, message in [
        (build(frame, "count ~ z"), {}, "its terms"),
        (build(frame, loss="linear"), {}, "its loss"),
        (build(frame.assign(x=frame["x"].mask(frame.index == 9, 0))), {}, "its data"),
        (build(frame, cluster="family"), {}, "its data"),
        (build(frame, penalty=gms.Ridge(0.1)), {}, "its lam"),
        (same, {"seed": 1}, "seed=0"),
        (same, {"scheme": "poisson"}, "its scheme"),
        (same, {"double": True}, "double bootstrap"),
        (same, {"n_groups": 12}, "its subgroups"),
        (same, {"width": 9}, "its network"),
        (same, {"max_steps": 2}, "max_steps is 1, not 2"),
        (same, {"trainer": {"precision": "64-true"}}, "its precision"),
    ]:
        with pytest.raises(gms.InputError, match=message):
            gms.train(model, checkpoint=checkpoint, **TINY | {"max_steps": 1} | options)
    assert checkpoint.read_bytes() == content


def test_your_own_trainer_may_go_on_from_it_but_not_with_other_data(frame, checkpoint):
    def fit(table):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(max_steps=3, **quiet)
        trainer.fit(gms.GeneratorModule(build(table), seed=0, **TINY), ckpt_path=checkpoint)
        return trainer.global_step

    assert fit(frame) == 3
    with pytest.raises(gms.InputError, match="its data"):
        fit(frame[1:])


def test_a_damaged_checkpoint_is_refused_and_a_pickle_is_not_run(frame, checkpoint):
    class Trap:
        def __reduce__(self):
            return Path.touch, (checkpoint.with_name("ran"),)

    content, saved = checkpoint.read_bytes(), torch.load(checkpoint, weights_only=True)
    torch.save(saved | {"trap": Trap()}, checkpoint)
    weights = content.index(saved["state_dict"]["network.entry.weight"].numpy().tobytes())
    flipped = content[:weights] + bytes([content[weights] ^ 1]) + content[weights + 1 :]
    for bad in (checkpoint.read_bytes(), flipped, content[:-100], b""):
        checkpoint.write_bytes(bad)
        with pytest.raises(gms.FileFormatError, match="damaged"):
            gms.train(build(frame), checkpoint=checkpoint, **TINY | {"max_steps": 1})
    assert not checkpoint.with_name("ran").exists()


def test_a_checkpoint_that_cannot_be_written_fails_before_training(frame, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"run\.ckpt"):
        gms.train(build(frame), checkpoint=tmp_path / "no/run.ckpt", trainer=at_step(0, never))
