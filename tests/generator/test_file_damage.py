"""Saves that are cut short, and generator files that were changed and signed again."""

import copy
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import gms
from gms.generator.storage import container

SAMPLE = Path(__file__).parents[1] / "data" / "format-1.gms"
TENSORS, HEADER = container.read(SAMPLE)
ODD_VALUES = [None, True, False, 0, -1, 1, 2, 10**9, 10**400, 0.5, -0.5, np.nan, np.inf, "", "x"]
ODD_VALUES += ["moving", "poisson", "multinomial", [], [[]], [0.1, 0.1], [2, 1], ["a"], {}]
# The kernel refuses any write past the limit: with an error, and then by killing the process.
CUT_SHORT = """
import os, resource, signal, sys, gms
generator, path = gms.load(sys.argv[1]), sys.argv[2]
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
try:
    generator.save(path)
except OSError as error:
    print(error.filename, os.listdir(os.path.dirname(path)), open(path).read(), flush=True)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
generator.save(path)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file sizes")
def test_no_room_or_a_kill_half_way_through_a_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "g.gms"
    path.write_text("the old file")
    command = [sys.executable, "-B", "-c", CUT_SHORT, SAMPLE, path]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.stdout == f"{path} ['g.gms'] the old file\n"
    assert run.returncode == -signal.SIGXFSZ and path.read_text() == "the old file"
    assert [draft.stat().st_size for draft in tmp_path.glob(".g.gms.*.tmp")] == [4096]


@pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")
def test_a_save_keeps_modes_and_links_and_replaces_only_files(tmp_path):
    generator, path = gms.load(SAMPLE), tmp_path / ("long" * 60)
    path.touch(0o600)
    (tmp_path / "link").symlink_to(path)
    generator.save(tmp_path / "link")
    assert gms.load(path).terms == generator.terms and path.stat().st_mode & 0o777 == 0o600
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="Not a regular file"):
        generator.save(tmp_path / "pipe")


def test_a_file_above_the_limit_is_neither_read_nor_written(tmp_path, monkeypatch):
    generator = gms.load(SAMPLE)
    monkeypatch.setattr(container, "MAX_GENERATOR_BYTES", 1000)
    for action in (lambda: gms.load(SAMPLE), lambda: generator.save(tmp_path / "g.gms")):
        with pytest.raises(gms.FileFormatError, match="above the limit of 1,000"):
            action()


def with_entry(path, value):
    header = place = copy.deepcopy(HEADER)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    return header


def entries(node, path=()):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield (*path, key)
        if isinstance(node[key], dict | list):
            yield from entries(node[key], (*path, key))


def changed_tensors(rng):
    tensors, name = dict(TENSORS), rng.choice(sorted(TENSORS))
    tensor, kind = tensors.pop(name).clone(), rng.integers(8)
    if kind < 4:
        odd = [0, -1, 10**6] + [np.nan, np.inf, 1e30, 0.5] * tensor.is_floating_point()
        tensor.view(-1)[rng.integers(tensor.numel()) if kind else ...] = odd[rng.integers(len(odd))]
    reshaped = {4: tensor[: rng.integers(len(tensor))], 5: tensor[None], 6: tensor.half()}
    return tensors if kind == 7 else tensors | {name: reshaped.get(kind, tensor)}


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("report error", "small"),
        ("report error", None),
        ("report error", -1.0),
        ("report n_draws", 0),
        ("double", "no"),
        ("scheme", "moving"),
        ("description grid lam", [0.14, 0.12]),
        ("description grid eta", None),
        ("description terms", ["x", "x", "z"]),
        ("description terms", "xyz"),
        ("knots grid lam", [0.14, 0.1]),
        ("knots grid lam", [0.1, 10**400]),
        ("knots quantiles", True),
        ("architecture width", 0),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_header_that_contradicts_itself_is_refused(tmp_path, path, value):
    container.write(tmp_path / "g.gms", TENSORS, with_entry(path.split(), value))
    with pytest.raises(gms.FileFormatError, match="not a consistent"):
        gms.load(tmp_path / "g.gms")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("groups.of_row", None),
        ("groups.counts", 0),
        ("groups.counts", 1.5),
        ("anchor.gain", 0),
        ("anchor.mass", 0),
        ("correction.stretch", -1),
        ("correction.shift", None),
        ("fits", np.nan),
        ("network.exit.bias", np.inf),
    ],
)
def test_tensors_that_cannot_be_a_generators_are_refused(tmp_path, name, value):
    tensors = {key: tensor for key, tensor in TENSORS.items() if key != name}
    tensors |= {} if value is None else {name: torch.full_like(TENSORS[name], value)}
    container.write(tmp_path / "g.gms", tensors, HEADER)
    with pytest.raises(gms.FileFormatError, match="not a consistent"):
        gms.load(tmp_path / "g.gms")


@pytest.mark.parametrize("seeds", [range(200)])
def test_a_file_signed_again_is_refused_or_gives_finite_draws(tmp_path, seeds):
    path, places, outcomes = tmp_path / "g.gms", list(entries(HEADER)), set()
    for rng in map(np.random.default_rng, seeds):
        if rng.random() < 0.5:
            odd = ODD_VALUES[rng.integers(len(ODD_VALUES))]
            container.write(path, TENSORS, with_entry(places[rng.integers(len(places))], odd))
        else:
            container.write(path, changed_tensors(rng), HEADER)
        with warnings.catch_warnings(action="ignore"):
            try:
                generator = gms.load(path)
                assert "subgroups" in generator.summary()
                draws = gms.double_bootstrap(generator, 6, 3, seed=0)
                assert np.isfinite(draws.summary().table["estimate"]).all()
                assert np.isfinite(draws.samples).all(axis=None)
                outcomes.add("drawn")
            except gms.InputError:
                outcomes.add("refused")
    assert outcomes == {"drawn", "refused"}
