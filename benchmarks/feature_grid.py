"""Pairs of features against changes that must not matter. Each case agrees, or is refused by name.

    python benchmarks/feature_grid.py                    the whole grid
    python benchmarks/feature_grid.py U+field labels:rot    the cases whose names hold one of these texts

The crystal is a buckled layer of phosphorus in a tiny basis. The exit code is 1 if a case is wrong.
"""

import argparse
import itertools
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.units import Bohr, Hartree
from scipy.spatial.transform import Rotation

import jlapw

FEATURES = "spin", "vectors", "spinors", "U", "meta-GGA", "charge", "field", "labels"
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if pair != ("spin", "vectors")]
REFUSALS = {("vectors", "meta-GGA"): "meta-GGA", ("charge", "field"): "charged"}  # a word of each message
SOLVER = jlapw.Solver(energy_tolerance=1e-8, density_tolerance=1e-6)
WIDTH = 0.01

# In hartree, Bohr magnetons and electrons. The quadratures of exchange and correlation do not turn with the crystal.
EXACT = {"energy": 1e-7, "levels": 2e-5, "moments": 2e-4, "occupations": 1e-4}
OTHER_GRID = {"energy": 2e-5, "levels": 1e-4, "moments": 1e-3, "occupations": 3e-4}


class Problem(NamedTuple):
    crystal: jlapw.Crystal
    model: jlapw.Model
    keywords: dict[str, Any]

    def solved(self, initial=None):
        basis = jlapw.Basis.build(self.crystal, model=self.model, **self.keywords)
        return jlapw.scf(self.crystal, self.model, basis, SOLVER, initial).check()


def problem(features, turn=np.eye(3), setting=np.eye(3), order=(0, 1)):
    """`turn` acts on Cartesian vectors, `setting` on the cell's rows, and `order` on the atoms."""
    order, labelled = list(order), "labels" in features
    cell = setting @ np.diag([7.4, 7.8, 11.6]) @ turn.T
    positions = np.array([[0.0, 0, 0], [3.2, 3.9, 2.2]]) @ turn.T
    moments = np.full(2, 2.5 * ("spin" in features))
    if "vectors" in features:  # normal to the mirror plane, which holds them there
        moments = np.array([[0, 2.5, 0], [0, -2.5, 0]]) @ turn.T
    crystal = jlapw.Crystal(
        cell,
        positions[order],
        ["P", "P"],
        moments[order],
        0.3 if "charge" in features else None,
        labels=np.array(["P1", "P2"])[order] if labelled else None,
    )
    model = jlapw.Model(
        "r2scan" if "meta-GGA" in features else "lda",
        "spin-orbit" if "spinors" in features else "scalar",
        jlapw.FermiDirac(WIDTH),
        spin=bool(moments.any()),
        axis=turn @ [0.6, 0, 0.8] if {"spin", "spinors"} <= set(features) else None,
        hubbard={"P2" if labelled else "P": jlapw.Hubbard("p", 0.06, 0.01)} if "U" in features else None,
        dipole_correction="field" in features,
        electric_field=0.004 if "field" in features else None,
    )
    keywords = {"precision": "fast", "kpts": (2, 2, 1), "rkmax": 4.0, "lmax_apw": 3, "lmax_potential": 2}
    keywords |= {"gmax_potential": 5.5, "rmt": {"P": 2.3} | ({"P2": 2.1} if labelled else {})}
    return Problem(crystal, model, keywords)


@cache
def reference(features):
    return problem(features).solved()


def observed(state, order=(0, 1)):
    """What no change may alter."""
    levels = np.asarray(state.eigenvalues - state.fermi_energy)
    matrices = [np.linalg.eigvalsh(each).ravel() for each in state.occupation_matrices.values()]
    return {
        "energy": float(state.free_energy),
        "levels": np.array([levels.min(), levels[:, 0, :4].sum() / 4]),
        "moments": np.asarray(state.moments)[list(order)],
        "occupations": np.sort(np.concatenate([[0], *matrices])),
    }


def _turn(seed):
    return Rotation.random(random_state=seed).as_matrix()


def _skew(seed):
    return np.array([[1, 0, 0], [np.random.default_rng(seed).choice([-1, 1]), 1, 0], [0, 0, 1]])


@cache
def _rotated(features, seed):
    return problem(features, turn=_turn(seed)).solved()


@cache
def _skewed(features, seed):
    return problem(features, setting=_skew(seed)).solved()


def _stored(features, seed):
    """The loaded state starts a run from its own inputs."""
    with tempfile.TemporaryDirectory() as folder:
        jlapw.save(Path(folder) / "state.h5", reference(features))
        state = jlapw.load(Path(folder) / "state.h5")
    return observed(jlapw.scf(state.crystal, state.model, state.basis, state.solver, state).check())


def _calculator(features, seed):
    """With its own keywords, in eV and angstrom."""
    crystal, model, keywords = problem(features)
    atoms = crystal.to_ase()
    atoms.calc = jlapw.JLAPW(
        xc="r2scan" if "meta-GGA" in features else "lda",
        relativity=model.relativity,
        smearing=WIDTH * Hartree,
        axis=None if model.axis is None else np.asarray(model.axis).tolist(),
        hubbard={
            key: {"shell": each.shell, "u": float(each.u) * Hartree, "j": float(each.j) * Hartree}
            for key, each in model.hubbard.items()
        },
        charge=float(crystal.charge) or None,
        dipole_correction=model.dipole_correction,
        electric_field=float(model.electric_field) * Hartree / Bohr if "field" in features else None,
        solver=SOLVER,
        **keywords,
    )
    energy = atoms.get_potential_energy(force_consistent=True) / Hartree
    return observed(atoms.calc.state) | {"energy": energy}


def _restarted(features, initial):
    return observed(problem(features).solved(initial))


CHANGES = {
    "rotated": (lambda f, seed: observed(_rotated(f, seed)), OTHER_GRID),
    "left-handed": (lambda f, seed: observed(problem(f, setting=np.diag([-1, 1, 1])).solved()), EXACT),
    "skewed": (lambda f, seed: observed(_skewed(f, seed)), OTHER_GRID),
    "reordered": (lambda f, seed: observed(problem(f, order=(1, 0)).solved(), (1, 0)), EXACT),
    "restart-from-rotated": (lambda f, seed: _restarted(f, _rotated(f, seed)), EXACT),
    "restart-from-skewed": (lambda f, seed: _restarted(f, _skewed(f, seed)), EXACT),
    "restart-from-first": (lambda f, seed: _restarted(f, reference(f[:1])), EXACT),
    "restart-from-second": (lambda f, seed: _restarted(f, reference(f[1:])), EXACT),
    "stored": (_stored, EXACT),
    "calculator": (_calculator, EXACT),
}
CASES = list(itertools.product(PAIRS, CHANGES))


def name_of(features, change):
    return f"{'+'.join(features)}:{change}"


def outcome(features, change, seed=0):
    """The verdict, which is "agrees", "refused" or "WRONG", and the evidence."""
    compute, tolerances = CHANGES[change]
    try:
        found, expected = compute(features, seed), observed(reference(features))
    except (ValueError, jlapw.CalculationError) as error:
        named = features in REFUSALS and REFUSALS[features] in str(error)
        return "refused" if named else "WRONG", str(error)
    errors = {name: np.abs(found[name] - expected[name]).max() for name in tolerances}
    agrees = all(errors[name] < tolerances[name] for name in tolerances)
    return "agrees" if agrees else "WRONG", ", ".join(f"{name} {error:.0e}" for name, error in errors.items())


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("texts", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0, help="of the rotation and the skew")
    arguments = parser.parse_args()
    cases = [case for case in CASES if any(text in name_of(*case) for text in arguments.texts)]
    if not cases:
        parser.error(f"No case has such a name. They look like {name_of(*CASES[0])}.")
    wrong = 0
    for features, change in cases:
        start = time.process_time()
        verdict, evidence = outcome(features, change, arguments.seed)
        seconds, wrong = time.process_time() - start, wrong + (verdict == "WRONG")
        print(f"{verdict:8}{name_of(features, change):40}{seconds:4.0f} s  {evidence}", flush=True)
    print(f"{len(cases) - wrong} of {len(cases)} cases agree or are refused by name")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
