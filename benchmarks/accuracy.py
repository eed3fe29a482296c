"""Accuracy against free-atom tables and Elk, invariances, and hard cases."""

import json
from unittest import mock

import ase
import jax
import numpy as np
from ase.build import bulk, graphene, molecule
from ase.spacegroup import crystal as from_space_group
from cases import DATA, SHARED, load_case
from sections import main

import jlapw
from jlapw.atom.free_atom import free_atom
from jlapw.basis.settings import Settings


def converge(crystal, model, solver=None, **keywords):
    state = jlapw.scf(crystal, model, jlapw.Basis.build(crystal, **keywords), solver)
    return state.check()


def atoms():
    """Z = 1 to 92 against dftatom (Certik, Pask and Vackar)."""
    reference = json.loads((SHARED / "reference" / "atoms.json").read_text())
    for key, inverse_c in ("lda", 0.0), ("rlda", 1 / 137.0359895):
        errors = []
        for symbol, record in reference.items():
            atom = free_atom(symbol, inverse_c, True, elements=18 + record["Z"] // 8, tolerance=1e-6)
            levels = np.array([orbital.energy for orbital in atom.orbitals]) - record[key]["eigenvalues"]
            errors.append([abs(atom.energy - record[key]["energy"]), abs(levels).max()])
        print(f"{key}: {len(errors)} atoms, worst total and eigenvalue error (Ha): {np.max(errors, axis=0)}")


def band_errors(state, elk):
    """At Gamma, for the occupied and the lowest empty bands that both codes have, from the highest occupied."""
    differences = []
    theirs = np.reshape(elk["eigenvalues_first_k"], (state.model.spins, -1))[
        ::-1
    ]  # Elk lists the minority first
    for ours, levels in zip(np.asarray(state.eigenvalues[:, 0]), theirs):
        mine, filled = np.sum(ours < float(state.fermi_energy)), np.sum(levels < elk["fermi_energy"])
        shared = min(mine, filled)
        differences.append(ours[mine - shared : mine + 1] - levels[filled - shared : filled + 1])
    return np.concatenate(differences) - differences[0][-2]


def elk():
    """High precision against each of Elk's levels; energies in mHa."""
    for name, levels in json.loads((DATA / "elk_results.json").read_text()).items():
        crystal, model, keywords = load_case(name)
        if model.hubbard or model.relativity == "spin-orbit":  # see terms.py and spinors.py
            continue
        state = converge(crystal, model, precision="high", **keywords)
        for level, result in levels.items():
            worst = 1e3 * abs(band_errors(state, result)).max()
            line = f"{name:18} {level:7} steps {int(state.iterations):2}  bands {worst:.2f}"
            if model.relativity == "none":
                error = (state.free_energy - result["free_energy"]) / len(crystal.symbols)
                line += f"  total/atom {1e3 * error:+.3f}"
            if "moment" in result:
                line += f"  moment {state.moment:.4f} vs {result['moment']:.4f}"
            if "forces" in result:
                line += f"  forces {abs(jlapw.forces(state) - np.array(result['forces'])).max():.1e} Ha/bohr"
            if "efg_eigenvalues" in result:
                gradient = jlapw.field_gradients(state)[0, 2, 2]
                line += f"  V_zz {gradient:.4f} vs {result['efg_eigenvalues'][0][0]:.4f}"
            print(line, flush=True)
        jax.clear_caches()


def radii():
    """The energy per atom when each radius shrinks by 10%, at high precision, in mHa."""
    for name, kpts in (
        ("si-displaced-pbe", (2, 2, 2)),
        ("cu-pbe", (4, 4, 4)),
        ("mgo-displaced-lda", (2, 2, 2)),
    ):
        crystal, model, keywords = load_case(name)
        smaller = {symbol: round(0.9 * radius, 3) for symbol, radius in keywords["rmt"].items()}
        first, second = (
            converge(crystal, model, precision="high", kpts=kpts, rmt=rmt)
            for rmt in (keywords["rmt"], smaller)
        )
        print(
            f"{crystal.formula}: {1e3 * (second.free_energy - first.free_energy) / len(crystal.symbols):+.3f}",
            flush=True,
        )


def hard_cases():
    def magnetic(atoms, moments):
        atoms.set_initial_magnetic_moments(moments)
        return atoms

    def boxed(name):
        atoms = molecule(name)
        atoms.set_cell([5, 5.2, 5.6])
        atoms.center()
        return atoms

    rhombohedral = 4.17 * (np.eye(3) + 1) / 2
    nickel_oxide = ase.Atoms(
        "Ni2O2", cell=rhombohedral, scaled_positions=np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1])
    )
    sites = [(0, 0, 0), (1 / 3, 2 / 3, 0.220), (1 / 3, 2 / 3, 0.421)]
    skewed, squeezed = bulk("Al"), bulk("Si", a=5.431 * 0.7 ** (1 / 3))
    skewed.set_cell(np.array([[1, 0, 0], [3, 1, 0], [2, -3, 1]]) @ skewed.cell.array)
    triclinic = ase.Atoms(
        "GaP", cell=[3.7, 3.9, 4.0, 58, 63, 66], scaled_positions=[(0, 0, 0), (0.24, 0.27, 0.25)]
    )
    return {
        "NiO, antiferromagnetic": (magnetic(nickel_oxide, [2, -2, 0, 0]), (3, 3, 3)),
        "Cr, antiferromagnetic": (magnetic(bulk("Cr", a=2.88, cubic=True), [1.5, -1.5]), (8, 8, 8)),
        "Ni": (magnetic(bulk("Ni"), [1]), (12, 12, 12)),
        "graphene": (graphene(vacuum=5), (6, 6, 1)),
        "O2": (magnetic(boxed("O2"), [1, 1]), (1, 1, 1)),
        "H2O": (boxed("H2O"), (1, 1, 1)),
        "Mg(OH)2": (
            from_space_group("MgOH", sites, spacegroup=164, cellpar=[3.15, 3.15, 4.77, 90, 90, 120]),
            (2, 2, 2),
        ),
        "triclinic GaP": (triclinic, (2, 2, 2)),
        "Al, skewed cell": (skewed, (6, 6, 6)),
        "Si at 70%": (squeezed, (6, 6, 6)),
    }


def hard():
    """Default settings but for the mesh."""
    for name, (structure, kpts) in hard_cases().items():
        structure.pbc = True
        crystal = jlapw.Crystal.from_ase(structure)
        state = jlapw.scf(
            crystal, jlapw.Model(spin=any(crystal.moments)), jlapw.Basis.build(crystal, kpts=kpts)
        )
        print(name, state, state.basis, np.round(state.moments, 3) if state.model.spin else "", flush=True)
        jax.clear_caches()


def small_spheres():
    """What brucite's energy owes to the l that its small spheres leave out."""
    crystal, model, keywords = load_case("brucite")
    basis, solver = jlapw.Basis.build(crystal, **keywords), jlapw.Solver(density_tolerance=1e-5)
    with mock.patch.object(Settings, "lmax_in", lambda settings, _: settings.lmax_apw):
        full = jlapw.Basis.build(crystal, **keywords)
    few, every = (float(jlapw.energy(crystal, model, each, solver)) for each in (basis, full))
    print({e.symbol: basis.settings.lmax_in(e) for e in basis.settings.elements}, f"{few - every:.1e} Ha")


if __name__ == "__main__":
    main(__doc__, atoms, elk, radii, small_spheres, hard)
