"""Training inside a scheduler's job, under a launcher, and from a notebook."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only

import gms

pytestmark = pytest.mark.filterwarnings("ignore::gms.AccuracyWarning")

SMALL = {"seed": 0, "max_steps": 4, "width": 8, "n_groups": 10, "balance": False, "correct": False}
ALPHA = np.random.default_rng(0).exponential(size=(20, 10))
SLURM = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "fit.sh", "SLURM_NODELIST": "127.0.0.1"}
SECOND = {"MASTER_ADDR": "127.0.0.1", "WORLD_SIZE": "2", "RANK": "1"}
JOBS = {
    "batch job": SLURM | {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"},
    "second task": SLURM | {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_PROCID": "1"},
    "torchrun": SECOND | {"TORCHELASTIC_RUN_ID": "a", "LOCAL_RANK": "1", "GROUP_RANK": "0"},
    "kubeflow": SECOND | {"KUBERNETES_PORT": "tcp://127.0.0.1:443", "NODE_RANK": "1"},
    "mpi": {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1", "PMI_RANK": "1"},
    "lsf": {"LSB_JOBID": "7", "LSB_DJOB_RANKFILE": "ranks"}
    | {f"JSM_NAMESPACE_{name}": "1" for name in ("RANK", "LOCAL_RANK", "SIZE")},
    "lightning": {"PL_TRAINER_MAX_STEPS": "1", "PL_TRAINER_NUM_NODES": "2", "PL_GLOBAL_SEED": "3"},
}


@pytest.fixture(scope="module")
def model():
    return gms.Model(np.ones((60, 1)), np.random.default_rng(0).normal(size=60))


@pytest.fixture(scope="module")
def undisturbed(model):
    return gms.train(model, **SMALL)(ALPHA)


@pytest.fixture
def enter(monkeypatch, tmp_path):
    """Moves into a job, whose folder has another program's checkpoint."""

    def enter(job):
        monkeypatch.chdir(tmp_path)
        other = {"state_dict": {}, "pytorch-lightning_version": lightning.__version__}
        torch.save(other, "hpc_ckpt_1.ckpt")
        for name, value in JOBS[job].items():
            monkeypatch.setenv(name, value)

    return enter


@pytest.mark.parametrize("job", JOBS)
def test_one_device_trains_and_writes_as_outside_any_job(
    model, undisturbed, enter, job, monkeypatch
):
    enter(job)
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning would have read it on import
    before, logger, seen = dict(os.environ), CSVLogger("logs"), []
    look = LambdaCallback(
        on_train_end=lambda *_: seen.extend(
            [signal.getsignal(signal.SIGUSR1), os.environ.get("SLURM_JOB_ID")]
        )
    )
    trainer = {"accelerator": "cpu", "devices": "auto", "logger": logger, "callbacks": look}
    gms.train(model, trainer=trainer, **SMALL).save("g.gms")
    np.testing.assert_allclose(gms.load("g.gms")(ALPHA), undisturbed, atol=1e-6)
    assert os.path.exists(f"{logger.log_dir}/metrics.csv")
    assert seen == [signal.getsignal(signal.SIGUSR1), before.get("SLURM_JOB_ID")]
    assert (dict(os.environ), rank_zero_only.rank) == (before, 1)


def test_several_devices_still_answer_to_the_scheduler(model, enter):
    enter("batch job")
    with pytest.raises(RuntimeError, match="--ntasks=4"):
        gms.train(model, trainer={"accelerator": "cpu", "devices": 2}, **SMALL)


def test_a_named_cluster_is_obeyed_and_a_foreign_checkpoint_refused(model, enter, monkeypatch):
    enter("batch job")
    monkeypatch.setenv("SLURM_NTASKS", "1")
    with pytest.raises(gms.InputError, match="hpc_ckpt"):
        gms.train(model, trainer={"plugins": SLURMEnvironment()}, **SMALL)


@pytest.mark.parametrize(
    "options", [{"deterministic": True}, {"deterministic": "warn"}, {"benchmark": True}]
)
def test_torchs_settings_last_only_for_the_call(model, options):
    def settings():
        return (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
            torch.backends.cudnn.benchmark,
            dict(os.environ),
        )

    before, during = settings(), []
    look = LambdaCallback(on_train_end=lambda *_: during.append(settings()))
    gms.train(model, trainer=options | {"callbacks": look}, **SMALL)
    assert settings() == before != during[0]
    with pytest.raises(gms.InputError):
        gms.train(model, trainer=options | {"precision": "none"})
    assert settings() == before


@pytest.mark.parametrize("limit", [10, 0.2])
def test_shorter_epochs_are_monitored_and_end_the_schedule(model, limit):
    rates = []
    look = LambdaCallback(
        on_train_end=lambda trainer, _: rates.append(trainer.optimizers[0].param_groups[0]["lr"])
    )
    trainer = {"limit_train_batches": limit, "max_epochs": 3, "callbacks": look}
    generator = gms.train(model, trainer=trainer, **SMALL | {"max_steps": 500, "tolerance": 0})
    assert list(generator.report.history.index) == [0, 10, 20, 30] and rates == [0]


NOTEBOOK = """
import sys
sys.ps1 = ">>> "
import gms, numpy as np, torch

torch.ones(10**6).exp()  # starts the threads that a fork leaves behind
model = gms.Model(np.ones((1000, 1)), np.random.default_rng(0).normal(size=1000))
trainer = {"accelerator": "cpu", "devices": 2}
gms.train(model, trainer=trainer, seed=0, max_steps=5, batch_size=256, balance=False).save("g.gms")
assert torch.get_num_threads() == 2
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_notebook_in_a_job_trains_on_two_ranks_of_two_threads(tmp_path):
    threads = {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2", "GLOO_SOCKET_IFNAME": "lo"}
    environment = os.environ | JOBS["second task"] | threads
    command = [sys.executable, "-c", NOTEBOOK]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True) as run:
        try:
            assert run.wait(180) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)
    assert gms.load(tmp_path / "g.gms").report.history.index[-1] == 5
