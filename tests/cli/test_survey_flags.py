"""The flags of a survey's design give R's standard errors, or the library's."""

import json
import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose
from surveys import R_REPLICATES, REPLICATED, SURVEY, replicate_factors, replicate_table

import gms
from gms.cli import arguments, main
from gms.model.inputs.units import LONELY
from gms.weights.replicates import LABELS

FAY = "--weights w --replicate-kind Fay --rho 0.3 --replicates"


@pytest.fixture
def run(tmp_path, capsys):
    def run(table, flags, status=0):
        table.to_csv(path := tmp_path / "survey.csv", index=False)
        line = ["bootstrap", str(path), "y ~ x", "--format", "json", *shlex.split(flags)]
        assert main(line) == status, capsys.readouterr().err
        return capsys.readouterr().err if status else json.loads(capsys.readouterr().out)

    return run


def errors(result):
    return [row["se"] for row in result["table"]]


@pytest.mark.filterwarnings("ignore::gms.StatisticalWarning")
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--cluster unit --cluster YEAR", {"cluster": ["unit", "year"]}),
        ("--cluster unit,year", {"cluster": ["unit", "year"]}),
        ("--fpc 0.25", {"fpc": 0.25}),
        (
            "--cluster psu --strata split --fpc Split_Fraction --lonely certainty",
            {"cluster": "psu", "strata": "split", "fpc": "split_fraction", "lonely": "certainty"},
        ),
    ],
)
def test_a_design_gives_the_librarys_numbers(run, flags, options):
    draws = gms.bootstrap(gms.Model.from_formula("y ~ x", SURVEY, **options), 50, seed=0)
    assert_allclose(errors(run(SURVEY, f"{flags} --draws 50 --seed 0")), draws.se)


def test_replicates_give_rs_numbers(run):
    table, expected = replicate_table(), np.sqrt(R_REPLICATES["Fay"]["linear"][::3])
    for columns in ("w", "W", "'w*'", ",".join(f"w{r}" for r in range(1, 9))):
        result = run(table, f"{FAY} {columns}")
        assert_allclose(errors(result), expected, rtol=1e-7)
        assert result["seed"] is None and not result["warnings"]
    centred = np.sqrt(R_REPLICATES["Fay"]["linear mse"][::3])
    assert_allclose(errors(run(table, f"{FAY} w --mse")), centred, rtol=1e-7)
    factors = REPLICATED.assign(**{f"f{r}": f for r, f in enumerate(replicate_factors("Fay").T)})
    own = "--replicate-factors --replicate-scale 0.5 --rscales 4 --degrees 30"
    result = run(factors, f"{FAY} f {own}")
    assert_allclose(errors(result), expected * 0.7 * 4, rtol=1e-7)
    assert "t(30)" in result["notes"][-1]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--replicates w", 2, "needs --replicate-kind"),
        ("--rho 0", 2, "--rho goes with --replicates"),
        ("--replicates w --replicate-kind fay", 2, "need --rho"),
        ("--cluster psu,x --cluster y", 2, "one way or two"),
        (f"{FAY} rep", 1, "named 'rep'"),
        (f"{FAY} w1,w99", 1, "'w99'"),
        (f"{FAY} w --cluster psu", 1, "either them or --cluster"),
        (f"{FAY} w --scheme poisson", 1, "leave out --scheme"),
        (f"{FAY} w --inner-draws 10", 1, "double bootstrap"),
        (f"{FAY} w --method bca", 1, "Leave out --method"),
        ("--fpc size", 1, "no column 'size'"),
        ("--lonely adjust", 1, "--lonely goes with --strata"),
    ],
)
def test_mistakes_take_one_line(run, flags, status, message):
    assert message in run(replicate_table(), f"{flags} --quiet", status)


def test_the_choices_are_the_librarys():
    assert tuple(LONELY) == arguments.LONELY
    assert set(arguments.REPLICATE_KINDS) == {*LABELS, "sdr"}
