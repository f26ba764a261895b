import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import gms
from gms.generator.storage import container

from designs import logistic_design

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def saved(mild_generator, tmp_path):
    mild_generator.save(tmp_path / "mild.gms")
    return tmp_path / "mild.gms"


def test_a_reloaded_generator_is_whole(mild_generator, saved):
    loaded = gms.load(saved)
    before, after = (gms.double_bootstrap(g, 300, 50, seed=0) for g in (mild_generator, loaded))
    assert after.summary(0.8, "studentized") == before.summary(0.8, "studentized")
    assert after.samples.equals(before.samples)
    assert repr(loaded) == repr(mild_generator)
    pd.testing.assert_frame_equal(loaded.report.terms, mild_generator.report.terms)
    assert (loaded.partition == mild_generator.partition).all()


def test_drawing_needs_no_lightning_no_matplotlib_and_no_data(saved):
    program = (
        "import sys, gms; gms.bootstrap(gms.load(sys.argv[1]), 500).summary();"
        "assert not {'lightning', 'pytorch_lightning', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, saved], check=True)
    with pytest.raises(gms.InputError, match="model=model"):
        gms.bootstrap(gms.load(saved), 10, polish=1)


def test_the_file_holds_no_rows_but_the_partition(mild, saved):
    tensors = safetensors.torch.load_file(saved)
    assert [name for name, tensor in tensors.items() if mild.n_rows in tensor.shape] == [
        "groups.of_row"
    ]


def test_only_the_same_problem_is_attached(saved):
    X, y, _ = logistic_design(400, 4, length=1.5)
    assert (
        gms.load(saved, model=gms.Model(X * (1 + 1e-15), y, loss="logistic")).validate(50).error
        < 0.2
    )
    nudged = X.copy()
    nudged[17, 2] += 1e-4
    for model, part in [
        (gms.Model(nudged, y, loss="logistic"), "data"),
        (gms.Model(X[::-1], y[::-1], loss="logistic"), "row order"),
        (gms.Model(X, y, loss="logistic", cluster=np.arange(400) // 2), "clusters"),
        (gms.Model(X, y, loss="probit"), "loss"),
        (gms.Model(X[:, :3], y, loss="logistic"), "terms"),
        (gms.Model(X, y, loss="logistic", penalty=gms.Ridge(0.1)), "lam"),
    ]:
        with pytest.raises(gms.InputError, match=f"differs in its .*{part}"):
            gms.load(saved, model=model)


def test_own_code_is_not_stored_and_not_needed(frame, tmp_path):
    def uniform(rng, n_draws, n_units):
        return rng.gamma(1, size=(n_draws, n_units))

    def model(power):
        return gms.Model.from_loss(lambda b, y: (y - b) ** power, (frame["y"],), start=[0])

    gms.train(model(2), scheme=uniform, seed=0, max_steps=1).save(tmp_path / "own.gms")
    loaded = gms.load(tmp_path / "own.gms")
    assert gms.bootstrap(loaded, 5000, scheme=uniform, seed=0).se.item() == pytest.approx(
        frame["y"].sem(), rel=0.05
    )
    with pytest.raises(gms.InputError, match="same sampler"):
        gms.bootstrap(loaded, 10)
    with pytest.raises(gms.InputError, match="loss or penalty"):
        gms.load(tmp_path / "own.gms", model=model(4))


def test_a_flipped_byte_anywhere_is_refused(tmp_path):
    content, path = (DATA / "format-1.gms").read_bytes(), tmp_path / "flipped.gms"
    rng, header = np.random.default_rng(0), 8 + int.from_bytes(content[:8], "little")
    for place in [*range(header), *rng.integers(header, len(content), 300)]:
        damaged = bytearray(content)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        with pytest.raises(gms.FileFormatError):
            gms.load(path)


def test_each_kind_of_bad_file_is_named(saved):
    content, (tensors, header) = saved.read_bytes(), container.read(saved)
    for bad, message in [
        (content[:-5], "truncated"),
        (content[:100], "truncated"),
        (content + b"x", "altered"),
        (content[:-1] + bytes([content[-1] ^ 1]), "altered"),
        (b"", "not a generator"),
        (b"x,y\n1,2\n3,4\n", "not a generator"),
        (safetensors.torch.save({"a": torch.ones(2)}), "not a generator"),
    ]:
        saved.write_bytes(bad)
        with pytest.raises(gms.FileFormatError, match=message):
            gms.load(saved)
    for claim in ("width", "depth", "n_groups"):
        container.write(
            saved, tensors, header | {"architecture": header["architecture"] | {claim: 10**9}}
        )
        with pytest.raises(gms.FileFormatError, match="not a consistent"):
            gms.load(saved)
    container.write(saved, tensors, header | {"version": container.VERSION + 1})
    with pytest.raises(gms.FileFormatError, match="newer format"):
        gms.load(saved)


def test_a_failed_save_leaves_the_old_file_whole(mild_generator, saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    saved.write_bytes(b"the old file")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*mild\.gms"):
        mild_generator.save(saved)
    assert saved.read_bytes() == b"the old file" and list(saved.parent.iterdir()) == [saved]


@pytest.mark.filterwarnings("ignore::gms.AccuracyWarning")
def test_a_file_of_format_1_still_gives_its_draws():
    generator = gms.load(DATA / "format-1.gms")
    expected = json.loads((DATA / "format-1.json").read_text())
    with pytest.warns(gms.StatisticalWarning, match="strata lack the design's factor"):
        draws = gms.double_bootstrap(generator, 40, 10, seed=0)
    np.testing.assert_allclose(draws.samples[:3], expected["draws"], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(
        draws._sample.inner_se[:3], expected["inner_se"], rtol=1e-3, atol=1e-5
    )
    np.testing.assert_allclose(
        generator(**expected["call"]), expected["estimates"], rtol=1e-4, atol=1e-5
    )
