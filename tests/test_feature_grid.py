"""A quick part of benchmarks/feature_grid.py."""

import runpy

import numpy as np
import pytest
from systems import ROOT

GRID = runpy.run_path(str(ROOT / "benchmarks" / "feature_grid.py"))
SEED = 7
pytestmark = pytest.mark.filterwarnings("ignore:The smearing")


# These changes keep the shapes of the arrays, and so share their programs.
@pytest.mark.parametrize(
    "change",
    [
        "rotated",
        "left-handed",
        "reordered",
        "stored",
        "calculator",
        pytest.param("restart-from-rotated", marks=pytest.mark.long),
    ],
)
def test_u_on_one_label(change):
    verdict, evidence = GRID["outcome"](("U", "labels"), change, SEED)
    assert verdict == "agrees", evidence


@pytest.mark.parametrize("features", GRID["REFUSALS"])
def test_pairs_that_are_refused_by_name(features):
    assert GRID["outcome"](features, "rotated", SEED)[0] == "refused"


def test_the_manual_has_the_table_of_the_grid():
    assert GRID["table"]() in (ROOT / "docs" / "accuracy.md").read_text()


@pytest.mark.long
@pytest.mark.parametrize("index", np.random.default_rng(SEED).choice(len(GRID["CASES"]), 6, replace=False))
def test_a_sample_of_the_grid(index):
    verdict, evidence = GRID["outcome"](*GRID["CASES"][index], SEED)
    assert verdict != "WRONG", evidence
