"""Checks of what experiments measure, and of its derivatives. Settings are the defaults unless a line names others."""

import json
import runpy
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ase.io
import jax
import jax.numpy as jnp
import numpy as np
from ase.build import bulk
from ase.units import Bohr, Hartree
from sections import COLD, converge, main

import jlapw
from jlapw.properties.bands.band_structure import bands_at
from jlapw.runtime import programs

GPA = 29421.0
C_PER_M2 = 57.2148
TIGHT = jlapw.Solver(energy_tolerance=1e-9, density_tolerance=1e-7)
MU = 0.21951
# The structures and constants are the Materials Project's: de Jong et al., Sci. Data 2, 150053 (2015).
# The anion lies u c above the cation, which ASE gives if it comes first.
WURTZITES = {
    "AlN": (bulk("NAl", "wurtzite", 3.128588, c=5.016955, u=0.381426), [1.461, -0.580, -0.289]),
    "ZnO": (bulk("OZn", "wurtzite", 3.289103, c=5.306821, u=0.379214), [1.037, -0.538, -0.385]),
}
np.set_printoptions(precision=4, suppress=True, linewidth=140)


def crystal_of(*arguments, **keywords):
    return jlapw.Crystal.from_ase(bulk(*arguments, **keywords))


def slope(function, step):
    return (function(step) - function(-step)) / (2 * step)


def masses_by_differences(state, energies_at, point, band, step):
    """Along x, y and z, with the step in 1/bohr."""
    steps = step * np.asarray(state.crystal.cell).T / (2 * np.pi)
    levels = np.asarray(energies_at(np.asarray(point) + np.vstack([0 * steps[:1], steps, -steps])))[
        0, :, band
    ]
    return np.sort(step**2 / (levels[1:4] + levels[4:] - 2 * levels[0]))


def edges():
    """true gaps and electron masses (PBE, kT = 1 mHa), beside a path of 400 points and differences"""
    cases = [
        ("Si", crystal_of("Si"), "normal"),
        ("Si", crystal_of("Si"), "fast"),
        ("C", crystal_of("C"), "normal"),
    ]
    for name, crystal, precision in [*cases, ("AlP", crystal_of("AlP", "zincblende", 5.46), "normal")]:
        state = converge(crystal, jlapw.Model(smearing=COLD), kpts=(6, 6, 6), precision=precision)
        found = jlapw.band_edges(state)
        band = int(found.conduction_band[1])
        on_path = jlapw.band_gap(state, jlapw.band_structure(state, points=400))
        gaps = np.array([jlapw.band_gap(state), found.gap, on_path]) * Hartree
        excess = abs(jlapw.band_energies(state, state.kpoints) - state.eigenvalues)[..., : band + 1].max()
        print(
            f"{name} {precision}: gap on the mesh, true, on the path {gaps} eV; smooth - sharp {excess:.1e} Ha"
        )
        print("  masses", np.linalg.eigvalsh(jlapw.effective_mass(state, found.conduction_point, band)))
        ways = {"smooth": jlapw.band_energies, "sharp": lambda state, k: bands_at(state, k, None).energies}
        for way, function in ways.items():
            at = jax.tree_util.Partial(function, state)
            rows = [
                masses_by_differences(state, at, found.conduction_point, band, h) for h in (0.005, 0.01, 0.02)
            ]
            print(f"  {way}, steps 0.005, 0.01, 0.02:", *rows, flush=True)


def gap_slopes():
    """of silicon's true gap on 6 x 6 x 6, by a uniform strain and by PBE's mu, in eV"""
    crystal = crystal_of("Si")
    start = converge(crystal, jlapw.Model(smearing=COLD), TIGHT, kpts=(6, 6, 6))

    def gap(x):
        model = jlapw.Model(jlapw.PBE(mu=MU + x[1]), smearing=COLD)
        state = jlapw.scf(crystal.strained(x[0] * jnp.eye(3)), model, start.basis, TIGHT, start)
        return jlapw.band_edges(state).gap * Hartree

    differences = [slope(lambda h, unit=unit: gap(h * unit), 1e-3) for unit in np.eye(2)]
    print("gradient", jax.grad(gap)(jnp.zeros(2)), "differences", np.array(differences))


def _equilibrium(crystal):
    def volume(mu):
        return jlapw.equilibrium(crystal, jlapw.Model(jlapw.PBE(mu=mu)), basis, cell=True).volume

    def fitted(mu):
        model = jlapw.Model(jlapw.PBE(mu=mu))
        return jlapw.equation_of_state(relaxed, model, kpts=basis.settings.kpts).volume

    basis = jlapw.Basis.build(crystal)
    relaxed = jlapw.equilibrium(crystal, jlapw.Model(), basis, cell=True)
    print(
        f"{crystal.formula} {basis.settings.kpts}: volume {relaxed.volume:.3f}, fitted {fitted(MU):.3f}",
        flush=True,
    )
    expected = slope(lambda h: fitted(MU + h), 0.02)
    print(f"  slope by mu {jax.grad(volume)(MU):.2f}, of the fit {expected:.2f} bohr^3", flush=True)


def metal():
    """equilibrium beside equation_of_state"""
    _equilibrium(crystal_of("Al"))


def oxide():
    """the same"""
    _equilibrium(crystal_of("MgO", "rocksalt", 4.24))


def hexagonal():
    """the same; the fit keeps the relaxed shape"""
    _equilibrium(crystal_of("Mg"))


def ensemble():
    """the gradient of examples/lattice_error_bar.py, beside differences of equations of state at `high`"""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "lattice_error_bar.py"))
    crystal = crystal_of("Si", a=5.47)

    def fitted(theta):
        model = jlapw.Model(example["BEEF"](theta), smearing=COLD)
        curve = jlapw.equation_of_state(crystal, model, kpts=(6, 6, 6), precision="high")
        return (4 * curve.volume) ** (1 / 3) * Bohr

    differences = np.array(
        [slope(lambda h, x=x: fitted(example["THETA"] + h * x), 0.2) for x in example["L"].T]
    )
    print(
        example["slope"] @ example["L"], "differences", differences, f"norm {np.linalg.norm(differences):.3f}"
    )


def elastic():
    """silicon's clamped C11, C12 and C44 in GPa, with DFTK's settings: Schmitz, Ploumhans and Herbst (2025)"""
    crystal = crystal_of("Si", a=10.33424 * Bohr)
    model = jlapw.Model(smearing=jlapw.Gaussian(0.001))
    clamped = jlapw.elastic_constants(crystal, model, jlapw.Basis.build(crystal, kpts=(8, 8, 8))).clamped
    print(clamped[[0, 0, 3], [0, 1, 3]] * GPA, "DFTK [153.05 56.44 99.73]")


def _piezoelectric(name, **keywords):
    atoms, published = WURTZITES[name]
    crystal = jlapw.Crystal.from_ase(atoms)
    basis = jlapw.Basis.build(crystal, **keywords)
    tensors = jlapw.piezoelectric_tensor(crystal, jlapw.Model(smearing=COLD), basis)
    relaxed, clamped = (each[[2, 2, 0], [2, 0, 4]] * C_PER_M2 for each in tensors)
    print(name, relaxed, "clamped", clamped, "published", published, flush=True)


def nitride():
    """AlN's e33, e31 and e15 in C/m^2, on 6 x 6 x 4 with kT = 1 mHa"""
    _piezoelectric("AlN", kpts=(6, 6, 4))


def zincite():
    """the same of ZnO, at `fast` on 4 x 4 x 3"""
    _piezoelectric("ZnO", kpts=(4, 4, 3), precision="fast")


def virtual():
    """bcc iron's cell on 12 x 12 x 12: dE/dZ at 26.3, and the moment at Z = 27 beside cobalt's"""
    iron = jlapw.Crystal(2.71 * (1 - 2 * np.eye(3)), [[0, 0, 0]], ["Fe"], [2.2], nuclear_charges=[26.0])
    model = jlapw.Model(spin=True)
    basis = jlapw.Basis.build(iron, kpts=(12, 12, 12))

    def at(z):
        return jlapw.Crystal(iron.cell, iron.positions, ["Fe"], [2.2], nuclear_charges=z * jnp.ones(1))

    difference = slope(lambda h: jlapw.energy(at(26.3 + h), model, basis, TIGHT), 1e-3)
    print(
        f"dE/dZ {jax.grad(lambda z: jlapw.energy(at(z), model, basis))(26.3):.6f}, differences {difference:.6f} Ha"
    )
    cobalt = converge(jlapw.Crystal(iron.cell, iron.positions, ["Co"], [2.2]), model, kpts=(12, 12, 12))
    print(f"moment {jlapw.scf(at(27.0), model, basis).moment:.3f}, cobalt {cobalt.moment:.3f}")


def _rattled_frames():
    generator = np.random.default_rng(0)
    frames = [WURTZITES["AlN"][0].copy() for _ in range(10)]
    for atoms in frames:
        atoms.set_cell(atoms.cell @ (np.eye(3) + generator.uniform(-0.03, 0.03, (3, 3))), scale_atoms=True)
        atoms.positions += generator.normal(0, 0.05, (4, 3))
    return frames


def frames():
    """ten cells of AlN, strained by up to 3% and rattled by 0.05 angstrom, on 3 x 3 x 2: new programs and seconds"""
    crystals = [jlapw.Crystal.from_ase(atoms) for atoms in _rattled_frames()]
    state = None
    for crystal, basis in zip(crystals, jlapw.Basis.for_frames(crystals, kpts=(3, 3, 2))):
        known = set(programs._programs)
        start = time.perf_counter()
        state = jlapw.scf(crystal, jlapw.Model(), basis, initial=state)
        jax.block_until_ready((jlapw.forces(state), jlapw.stress(state, constant_cutoff=True)))
        print(
            len(set(programs._programs) - known), f"{time.perf_counter() - start:.1f}", end="; ", flush=True
        )
    with tempfile.TemporaryDirectory() as folder:
        ase.io.write(Path(folder, "in.xyz"), _rattled_frames())
        line = shlex.split("-m jlapw frames in.xyz --output out.xyz --kpts 3 3 2 --json")
        print(
            json.loads(
                subprocess.run([sys.executable, *line], cwd=folder, capture_output=True, check=True).stdout
            )
        )


if __name__ == "__main__":
    main(
        __doc__,
        edges,
        gap_slopes,
        metal,
        oxide,
        hexagonal,
        ensemble,
        elastic,
        nitride,
        zincite,
        virtual,
        frames,
    )
