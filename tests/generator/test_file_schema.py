"""The names in a file and in a checkpoint, which no change to a class may alter."""

import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open

import gms
from gms.generator.storage import container
from gms.generator.storage.header import upgraded

pytestmark = pytest.mark.filterwarnings("ignore::gms.AccuracyWarning")

SAMPLE = Path(__file__).parents[1] / "data" / "format-1.gms"
SMALL = {"seed": 0, "max_steps": 1, "width": 4, "depth": 2, "n_groups": 10, "correct": False}
KEYS = {
    "description": "terms grid lines loss unit smooth penalised has_offset",
    "architecture": "anchored multiplicative n_groups n_terms n_axes width depth heads",
    "knots": "grid quantiles",
    "scheme": "",
    "double": "",
    "report": "error raw_error se_ratio subgroup_error contrast_error inner_error between_error "
    "cv_error tied_share n_draws n_failed kinked training_seconds generated_seconds exact_seconds",
    "second_order": "n_steps",
    "strata": "uncorrected lonely",
    "built_in_loss": "",
    "encoding": "",
    "outputs": "",
}
TABLES = """precision.se precision.stretch precision.df precision.acceleration precision.design_df
    precision.unseen precision.events precision.root precision.passed_over
    fits fingerprint acceleration frame.origin frame.basis groups.of_row report.terms
    report.history report.pairs anchor.mass anchor.gain anchor.centre anchor.scale anchor.linear
    anchor.hessians anchor.third"""


@pytest.fixture(scope="module")
def model():
    return gms.Model(np.ones((60, 1)), np.random.default_rng(0).poisson(2, 60), loss="poisson")


def parts(path):
    with safe_open(path, "pt") as file:
        names = file.keys()
        return file.metadata()["header"], {name: file.get_tensor(name) for name in names}


def test_a_file_of_format_1_is_written_again_with_the_same_contents(tmp_path):
    gms.load(SAMPLE).save(tmp_path / "g.gms")
    (tensors, header), (old_tensors, old) = map(container.read, (tmp_path / "g.gms", SAMPLE))
    assert (old["version"], header["version"]) == (1, 2)
    assert header == upgraded(old) | {"version": 2}
    old_tensors["groups.of_row"] = old_tensors["groups.of_row"].to(torch.uint8)
    torch.testing.assert_close(tensors, old_tensors, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("options", "layers"),
    [
        ({"tolerance": 0}, "entry start reads.0 reads.1 writes.0 writes.1 exit"),
        ({"tolerance": 0.04}, "entry gates.0 gates.1 merges.0 per_weight exit"),
        ({"architecture": "mlp"}, "entry gates.0 gates.1 merges.0 exit"),
        ({"preset": "paper"}, "body.0.0 body.1.0 direct per_weight.0.0 per_weight.1 combine"),
        ({"preset": "paper", "architecture": "mlp"}, "body.0.0 body.1.0 direct"),
    ],
)
def test_each_network_is_saved_under_the_formats_names(model, tmp_path, options, layers):
    generator = gms.train(model, **SMALL, **options)
    generator.save(tmp_path / "g.gms")
    header, tensors = parts(tmp_path / "g.gms")
    found = {k: " ".join(v) if isinstance(v, dict) else "" for k, v in json.loads(header).items()}
    paper = "preset" in options
    assert found == KEYS | ({"second_order": ""} if paper else {})
    weights = {f"network.{layer}.weight" for layer in layers.split()}
    biased = (layer for layer in layers.split() if not layer.startswith(("gates", "start")))
    tables = TABLES.split()[: -2 if paper else None]
    assert tensors.keys() == {*tables, *weights, *(f"network.{layer}.bias" for layer in biased)}
    alpha = np.random.default_rng(0).exponential(size=(5, 10))
    assert (gms.load(tmp_path / "g.gms")(alpha) == generator(alpha)).all()


@pytest.mark.parametrize("part", ["description", "architecture", "report"])
def test_an_unknown_key_is_refused(tmp_path, part):
    tensors, header = container.read(SAMPLE)
    container.write(tmp_path / "g.gms", tensors, header | {part: header[part] | {"more": 1}})
    with pytest.raises(gms.FileFormatError, match=f"{part} has other keys"):
        gms.load(tmp_path / "g.gms")


def test_a_checkpoint_names_its_problem_and_every_option(model, tmp_path):
    gms.train(model, checkpoint=tmp_path / "run.ckpt", **SMALL)
    saved = torch.load(tmp_path / "run.ckpt", weights_only=True)
    identity, options = saved["gms"]["identity"], saved["gms_run"]["options"]
    assert ", ".join(identity) == (
        "terms, loss, data, lam or eta, loss or penalty, scheme, cover of a double bootstrap, "
        "folds, subgroups, loss or penalty away from the fit, anchor, network"
    )
    assert " ".join(identity["network"]) == KEYS["architecture"]
    recipe, of_trainer = ", ".join(options).split(", trainer's max_steps, ")
    assert recipe == (
        "anchored, architecture, width, depth, batch_size, row_batch_size, learning_rate, "
        "max_steps, early_stopping, tolerance, balance, correct, heads, output_rate, secant"
    )
    assert of_trainer == (
        "trainer's max_epochs, precision, devices, gradient_clip_val, accumulate_grad_batches, "
        "limit_train_batches"
    )
    assert len(recipe.split()) == len(fields(gms.GeneratorModule(model, **SMALL).recipe))
