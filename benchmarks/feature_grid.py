"""Pairs of features against changes that must not matter. Each case agrees, or is refused by name.

    python benchmarks/feature_grid.py                    the whole grid
    python benchmarks/feature_grid.py U+field labels:rot    the cases whose names hold one of these texts
    python benchmarks/feature_grid.py --table            the manual's table of the pairs

The crystal is a buckled layer in a tiny basis: of phosphorus, or of nitrogen where it must be magnetic.
The exit code is 1 if a case is wrong.
"""

import argparse
import itertools
import sys
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ase.units import Bohr, Hartree
from scipy.spatial.transform import Rotation

import jlapw

FEATURES = {
    "spin": "collinear spin",
    "vectors": "non-collinear spin",
    "spinors": "spin-orbit coupling",
    "U": "DFT+U",
    "meta-GGA": "meta-GGA",
    "charge": "charged cell",
    "field": "slab in a field",
    "labels": "labelled sites",
    "hybrid": "hybrid functional",
    "hole": "core hole",
    "constraint": "constrained moments",
    "term": "your own term",
}
ALTERNATIVES = ("spin", "vectors"), ("meta-GGA", "hybrid")
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if pair not in ALTERNATIVES]
REFUSALS = {  # a word of each message
    ("vectors", "meta-GGA"): "meta-GGA",
    ("charge", "field"): "charged",
    ("vectors", "hybrid"): "hybrid",
    ("spinors", "hybrid"): "hybrid",
    ("hybrid", "hole"): "hybrid",
}
SOLVER = jlapw.Solver(energy_tolerance=1e-8, density_tolerance=1e-6)
WIDTH = 0.01
SAME = np.eye(3)

# In hartree, Bohr magnetons and electrons. The quadratures of exchange and correlation do not turn with the crystal.
EXACT = {"energy": 1e-7, "levels": 2e-5, "moments": 2e-4, "occupations": 1e-4}
OTHER_GRID = {"energy": 2e-5, "levels": 1e-4, "moments": 1e-3, "occupations": 3e-4}


class Crowding(jlapw.Term):
    strength: float

    def energy(self, electrons):
        return self.strength * (electrons.sphere_charges**2).sum()


class Problem(NamedTuple):
    crystal: jlapw.Crystal
    model: jlapw.Model
    keywords: dict[str, Any]

    def iterated(self, initial=None):
        basis = jlapw.Basis.build(self.crystal, model=self.model, **self.keywords)
        return jlapw.scf(self.crystal, self.model, basis, SOLVER, initial)

    def solved(self, initial=None):
        return self.iterated(initial).check()


def functional(features):
    return "r2scan" if "meta-GGA" in features else "hse06" if "hybrid" in features else "lda"


def element(features):
    return "N" if {"spin", "vectors", "constraint"} & set(features) else "P"


def problem(features, turn=SAME, setting=SAME, order=(0, 1), symbol=None):
    """`turn` acts on Cartesian vectors, `setting` on the cell's rows, and `order` on the atoms."""
    order, labelled = list(order), "labels" in features
    symbol = symbol or element(features)
    labels = np.array([f"{symbol}1", f"{symbol}2"])
    cell = setting @ np.diag([7.4, 7.8, 11.6]) @ turn.T
    positions = np.array([[0.0, 0, 0], [3.2, 3.9, 2.2]]) @ turn.T
    moments = np.full(2, 2.5 * ("spin" in features or "constraint" in features))
    # A moment of 3 leaves two p bands half full. Exact exchange then orders the orbitals, in more than one way.
    held = {"total_moment": 5.6 if "hybrid" in features else 3.0} if "constraint" in features else {}
    if "vectors" in features:  # normal to the mirror plane, which holds them there
        moments = np.array([[0, 2.5, 0], [0, -2.5, 0]]) @ turn.T
        if held:
            moments = np.array([[1.5, 2, 0], [1.5, -2, 0]]) @ turn.T
            held = {"directions": moments[order]}
    crystal = jlapw.Crystal(
        cell,
        positions[order],
        [symbol] * 2,
        moments[order],
        0.3 if "charge" in features else None,
        labels=labels[order] if labelled else None,
    )
    model = jlapw.Model(
        functional(features),
        "spin-orbit" if "spinors" in features else "scalar",
        jlapw.FermiDirac(WIDTH),
        spin=bool(moments.any()),
        axis=turn @ [0.6, 0, 0.8]
        if "spinors" in features and moments.shape == (2,) and moments.any()
        else None,
        hubbard={str(labels[1]) if labelled else symbol: jlapw.Hubbard("p", 0.06, 0.01)}
        if "U" in features
        else None,
        dipole_correction="field" in features,
        electric_field=0.004 if "field" in features else None,
        core_hole=jlapw.CoreHole(order.index(0), "1s", 0.3, "both") if "hole" in features else None,
        terms=(Crowding(0.001),) if "term" in features else (),
        **held,
    )
    keywords = {"precision": "fast", "kpts": (2, 2, 1), "rkmax": 4.0, "lmax_apw": 3, "lmax_potential": 2}
    keywords |= {"gmax_potential": 5.5, "rmt": {symbol: 2.3} | ({str(labels[1]): 2.1} if labelled else {})}
    return Problem(crystal, model, keywords)


@cache
def last_state(features, symbol):
    return problem(features, symbol=symbol).iterated()


def reference(features, symbol):
    state = last_state(features, symbol).check()
    assert not state.model.spin or abs(state.moments).min() > 0.5, "a magnet without moments tests nothing"
    return state


def starting_state(features, symbol):
    """Converged, except for nitrogen with a hybrid and no spin, which still drifts after 300 steps."""
    drifts = features == ("hybrid",) and symbol == "N"
    return last_state(features, symbol) if drifts else reference(features, symbol)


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
        jlapw.save(Path(folder) / "state.h5", reference(features, element(features)))
        state = jlapw.load(Path(folder) / "state.h5", terms=(Crowding(0.0),))
    return observed(jlapw.scf(state.crystal, state.model, state.basis, state.solver, state).check())


def _calculator(features, seed):
    """With its own keywords, in eV and angstrom."""
    crystal, model, keywords = problem(features)
    atoms = crystal.to_ase()
    atoms.calc = jlapw.JLAPW(
        xc=functional(features),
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
        core_hole=model.core_hole,
        terms=model.terms,
        total_moment=None if model.total_moment is None else float(model.total_moment),
        directions=None if model.directions is None else np.asarray(model.directions).tolist(),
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
    "restart-from-first": (lambda f, seed: _restarted(f, starting_state(f[:1], element(f))), EXACT),
    "restart-from-second": (lambda f, seed: _restarted(f, starting_state(f[1:], element(f))), EXACT),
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
        expected, found = observed(reference(features, element(features))), compute(features, seed)
    except (ValueError, jlapw.CalculationError) as error:
        named = features in REFUSALS and REFUSALS[features] in str(error)
        return "refused" if named else "WRONG", str(error)
    errors = {name: np.abs(found[name] - expected[name]).max() for name in tolerances}
    agrees = features not in REFUSALS and all(errors[name] < tolerances[name] for name in tolerances)
    return "agrees" if agrees else "WRONG", ", ".join(f"{name} {error:.0e}" for name, error in errors.items())


def table():
    """Of what the cases expect. A feature's column has the number of its row."""

    def entry(pair):
        return "–" if pair in ALTERNATIVES else "**no**" if pair in REFUSALS else "yes"

    names = list(FEATURES)
    rows = [["", *map(str, range(1, len(names)))], ["---"] * len(names)]
    for index, name in enumerate(names):
        entries = [entry((other, name)) if column < index else "" for column, other in enumerate(names[:-1])]
        rows.append([f"{index + 1}. {FEATURES[name]}", *entries])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("texts", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0, help="of the rotation and the skew")
    parser.add_argument("--table", action="store_true")
    arguments = parser.parse_args()
    if arguments.table:
        return print(table())
    cases = [case for case in CASES if any(text in name_of(*case) for text in arguments.texts)]
    if not cases:
        parser.error(f"No case has such a name. They look like {name_of(*CASES[0])}.")
    warnings.filterwarnings("ignore", "The smearing")  # it is wide, so that each problem has one solution
    wrong = 0
    for features, change in cases:
        if change == "rotated":  # compiled programs hold memory maps, of which a process has few
            jax.clear_caches()
        start = time.process_time()
        verdict, evidence = outcome(features, change, arguments.seed)
        seconds, wrong = time.process_time() - start, wrong + (verdict == "WRONG")
        print(f"{verdict:8}{name_of(features, change):40}{seconds:4.0f} s  {evidence}", flush=True)
    print(f"{len(cases) - wrong} of {len(cases)} cases agree or are refused by name")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
