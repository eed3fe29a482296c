"""Hybrid functionals against known limits, published FLAPW figures, finite differences and FLEUR, and their cost.

Usage: hybrids.py limits|transitions|derivatives|insulators|fleur|cost [NAME ...] [--mesh N]
`fleur` needs FLEUR_BIN, as run_fleur.py does.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from ase.build import bulk
from ase.units import GPa, Hartree

import jlapw
from jlapw.derivatives.differentiable import forces_and_stress
from jlapw.runtime import programs

FCC = 1 - np.eye(3)
# Numerical Hartree-Fock without relativity; H2 at 1.4 bohr. Then half the cube of the fcc box, the radius and R K_max.
LIMITS = {
    "He": (-2.861679996, 9.5, 1.8, 8.0),
    "H2": (-1.133629571, 9.5, 0.69, 4.6),
    "Be": (-14.573023168, 14.0, 2.2, 8.0),
    "Ne": (-128.547098109, 8.5, 1.7, 9.0),
}
# The lattice constant in angstrom, and PBE0 minus PBE in eV from Gamma to Gamma, X and L: Betzinger, Friedrich and
# Bluegel, Phys. Rev. B 81, 195117 (2010).
SOLIDS = {
    "Si": ("diamond", 5.421, (1.40, 1.22, 1.33)),
    "C": ("diamond", 3.553, (2.10, 1.90, 2.30)),
    "MgO": ("rocksalt", 4.189, (2.47, 2.48, 2.50)),
    "MnO": ("rocksalt", 4.445, None),
}
INSULATORS = {
    "Ne": ("fcc", 4.43),
    "Kr": ("fcc", 5.65),
    "LiF": ("rocksalt", 4.03),
    "Si": ("diamond", 5.43),
    "Ar": ("fcc", 5.26),
    "He": ("fcc", 4.24),
    "Xe": ("fcc", 6.13),
    "LiH": ("rocksalt", 4.08),
    "MgO": ("rocksalt", 4.21),
    "C": ("diamond", 3.57),
    "BN": ("zincblende", 3.62),
    "NaCl": ("rocksalt", 5.64),
}
NARROW = jlapw.FermiDirac(0.001)


def converge(crystal, model, initial=None, solver=None, **keywords):
    basis = jlapw.Basis.build(crystal, model=model, **keywords)
    return jlapw.scf(crystal, model, basis, solver, initial).check()


def solid(name):
    atoms = bulk(name, SOLIDS[name][0], a=SOLIDS[name][1])
    atoms.set_initial_magnetic_moments([5.0 * (symbol == "Mn") for symbol in atoms.symbols])
    return jlapw.Crystal.from_ase(atoms)


def transitions_of(points, levels, filled):
    """In eV, from the top of the valence band at Gamma. X has two halves among its coordinates, and L one or three."""
    twice = np.round(2 * points, 6) % 2
    halves = np.where((twice % 1).any(axis=1), -1, twice.sum(axis=1))
    gamma, x, l = (np.flatnonzero(np.isin(halves, counts))[0] for counts in ([0], [2], [1, 3]))
    return (levels[[gamma, x, l], filled] - levels[gamma, filled - 1]) * Hartree


def transitions(state):
    """Of the spin with fewer electrons."""
    filled = round(
        float(state.kweights @ state.occupations[-1].sum(axis=1)) / state.basis.capacity(state.model.spins)
    )
    return transitions_of(np.asarray(state.kpoints), np.asarray(state.eigenvalues[-1]), filled)


def limits(names, _):
    for name in names or LIMITS:
        exact, half, radius, rkmax = LIMITS[name]
        symbol, positions = name.rstrip("2"), np.outer([-0.7, 0.7], np.ones(3) / 3**0.5)
        crystal = jlapw.Crystal(
            half * FCC, *((positions, ["H"] * 2) if name == "H2" else ([[0, 0, 0]], [name]))
        )
        shells = {"Be": ["1s", "2s"], "Ne": ["1s", "2s", "2p"]}.get(name, ["1s"])
        for valence in [shells, shells[1:]][: len(shells)]:
            sizes = {
                "rmt": {symbol: radius},
                "rkmax": rkmax,
                "valence": {symbol: valence},
                "precision": "high",
            }
            solver = jlapw.Solver(density_tolerance=2e-4)
            state = converge(
                crystal, jlapw.Model("hf", "none", NARROW), None, solver, kpts=(1, 1, 1), **sizes
            )
            print(f"{name}, valence {valence}: {1e3 * (state.free_energy - exact):+.3f} mHa", flush=True)


def published(names, mesh):
    for name in names or ("Si", "C", "MgO"):
        crystal, solver = solid(name), jlapw.Solver(density_tolerance=1e-3, energy_tolerance=1e-4)
        plain = converge(crystal, jlapw.Model(smearing=NARROW), kpts=(mesh,) * 3)
        hybrid = converge(crystal, jlapw.Model("pbe0", smearing=NARROW), plain, solver, kpts=(mesh,) * 3)
        print(name, mesh, (transitions(hybrid) - transitions(plain)).round(3), SOLIDS[name][2], flush=True)


def derivatives(names, mesh):
    """Along a move and a strain that keep one threefold axis."""
    shift, strain = np.outer([-0.5, 0.5], np.ones(3) / 3**0.5), 0.4 * np.eye(3) + 0.25
    for name in names or ("Si", "MgO"):
        crystal = solid(name)
        crystal = crystal.moved(crystal.positions + 0.1 * shift).strained(0.005 * strain)
        solver = jlapw.Solver(density_tolerance=1e-5, energy_tolerance=1e-8)
        state = converge(crystal, jlapw.Model("hse06"), None, solver, kpts=(mesh,) * 3)

        def difference(change, step, state=state):
            ends = (
                jlapw.scf(change(h), state.model, state.basis, state.solver, state) for h in (step, -step)
            )
            return float(np.subtract(*(end.free_energy for end in ends))) / (2 * step)

        force = -difference(lambda h, c=crystal: c.moved(c.positions + h * shift), 2e-3)
        stress = difference(lambda h, c=crystal: c.strained(h * strain), 3e-4) / float(crystal.volume)
        forces, stresses = forces_and_stress(state)
        errors = np.sum(forces * shift) - force, (np.sum(stresses * strain) - stress) / np.linalg.norm(strain)
        in_gpa = errors[1] * Hartree / 0.529177**3 / GPa
        print(
            f"{name}: force {force:.6f}, off by {errors[0]:.1e} Ha/bohr; stress off by {in_gpa:.3f} GPa",
            flush=True,
        )


def insulators(names, mesh):
    """The gap on the mesh and the steps of each run from free atoms, on defaults."""
    for name in names or INSULATORS:
        crystal = jlapw.Crystal.from_ase(bulk(name, *INSULATORS[name]))
        for precision, xc in itertools.product(("fast", "normal", "high"), ("pbe0", "hse06")):
            start = time.process_time()
            try:
                state = converge(crystal, jlapw.Model(xc), kpts=(mesh,) * 3, precision=precision)
                result = f"gap {jlapw.band_gap(state) * Hartree:.3f} eV, {state.iterations} steps"
            except jlapw.CalculationError as error:
                result = f"FAILED: {error}"
            print(f"{name} {precision} {xc}: {result}, {time.process_time() - start:.0f} s", flush=True)
        programs.clear()  # each holds memory maps, of which a process has few
        jax.clear_caches()


def warm_seconds(crystal, model, **keywords):
    """The first run stops after one step: by then every program is compiled."""
    basis = jlapw.Basis.build(crystal, model=model, **keywords)
    jlapw.scf(crystal, model, basis, jlapw.Solver(max_iterations=1))
    start = time.perf_counter()
    state = jlapw.scf(crystal, model, basis).check()
    return time.perf_counter() - start, state


def fleur(names, mesh):
    for name in names or ("Si", "MgO"):
        crystal = solid(name)
        atoms, spin = crystal.to_ase(), any(crystal.moments)
        seconds, state = warm_seconds(
            crystal, jlapw.Model("hse06", smearing=NARROW, spin=spin), kpts=(mesh,) * 3
        )
        print(f"{name}: jlapw {seconds:.1f} s, transitions {transitions(state).round(3)}", flush=True)
        case = {"cell": np.asarray(crystal.cell).tolist(), "symbols": crystal.symbols, "kpts": [mesh] * 3}
        centred = atoms.get_scaled_positions() - 0.125 * (
            SOLIDS[name][0] == "diamond"
        )  # real arithmetic in FLEUR
        case |= {
            "scaled_positions": centred.tolist(),
            "xc": "hse06",
            "fermi_dirac_width": 0.001,
            "spin": spin,
        }
        with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
            print(json.dumps({name: case}), file=file, flush=True)
            command = [sys.executable, Path(__file__).with_name("run_fleur.py"), file.name, name]
            command += ["--ranks", str(len(os.sched_getaffinity(0))), "--iterations", "100"]
            result = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
        points, levels = np.array(result["points"]), np.array(result["levels"])
        theirs = transitions_of(points, levels, int(np.sum(levels[0] < result["fermi_energy"] + 1e-4)))
        print(f"{name}: FLEUR {result['seconds']} s, transitions {theirs.round(3)}", flush=True)


def cost(names, _):
    """Silicon: cells that are repeated and their meshes, as in 1,1,1:4."""
    for name in names or ("1,1,1:2", "1,1,1:4", "1,1,1:6", "cubic:2", "2,2,2:1"):
        repeats, mesh = name.split(":")
        atoms = bulk("Si", a=5.421, cubic=repeats == "cubic")
        crystal = jlapw.Crystal.from_ase(
            atoms if repeats == "cubic" else atoms.repeat(json.loads(f"[{repeats}]"))
        )
        plain, hybrid = (
            warm_seconds(crystal, jlapw.Model(xc), kpts=(int(mesh),) * 3)[0] for xc in ("pbe", "hse06")
        )
        print(
            f"{len(crystal.symbols)} atoms, mesh {mesh}: {hybrid:.1f} s, {hybrid / plain:.0f} PBE runs",
            flush=True,
        )


if __name__ == "__main__":
    parts = {
        "limits": limits,
        "transitions": published,
        "derivatives": derivatives,
        "insulators": insulators,
        "fleur": fleur,
        "cost": cost,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--mesh", type=int, default=4)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.names, arguments.mesh)
