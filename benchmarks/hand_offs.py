"""Wannier90, TB2J, BoltzTraP2, Berry phases and phonons on a mesh, against published figures and our other results."""

import re
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from ase.build import bulk
from ase.units import Bohr
from sections import COLD, EV, converge, main

import jlapw
from jlapw.basis.kpoints import irreducible_kpoints
from jlapw.properties.bands.band_structure import band_path
from jlapw.properties.lattice.phonon_spectrum import TERAHERTZ

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import other_programs as programs  # noqa: E402

FCC = 1 - np.eye(3)
LDA = jlapw.Model("lda", smearing=COLD)
SILICON = jlapw.Crystal(5.1 * FCC, [[0, 0, 0], [2.55] * 3], ["Si", "Si"])
COPPER = jlapw.Crystal(3.411 * FCC, [[0, 0, 0]], ["Cu"])
ALUMINIUM = jlapw.Crystal(3.82 * FCC, [[0, 0, 0]], ["Al"])
IRON = jlapw.Crystal(5.4235 / 2 * (1 - 2 * np.eye(3)), [[0, 0, 0]], ["Fe"], [2.5])
FOLDER = Path(tempfile.mkdtemp())
np.set_printoptions(precision=4, suppress=True, linewidth=150)


def localised(state, mesh, **options):
    """Prints the spreads, and the errors of the bands at 100 points of the standard path."""
    seed = Path(tempfile.mkdtemp(dir=FOLDER)) / "x"
    written = jlapw.write_wannier90(seed, state, mesh, **options)
    for spin, each in enumerate(written):
        programs.wannier90(each.seed)
        _, spreads, invariant = programs.wannier_functions(each.seed)
        errors = 1e3 * programs.band_errors(each, state, band_path(state.crystal, None, 100).kpts, spin)
        print(
            f"{state.crystal.formula} {mesh} {options}: {each.functions} functions from the bands {each.bands[0]} to "
            f"{each.bands[-1]}, spreads {spreads.min():.4f} to {spreads.max():.4f} A^2, invariant {invariant:.4f}; "
            f"errors up to {errors.max():.1f} meV, rms {np.sqrt(np.mean(errors**2)):.1f}",
            flush=True,
        )
    return written


def silicon():
    """Wannier90's example has spreads of 1.5919 and an invariant part of 5.8014 on 4 x 4 x 4."""
    state = converge(SILICON, LDA, kpts=(6, 6, 6))
    (written,) = localised(state, (4, 4, 4))
    print("centres / a:", programs.wannier_functions(written.seed)[0] / Bohr / 10.2)
    localised(state, (14, 14, 14))


def copper():
    state = converge(COPPER, jlapw.Model(), kpts=(12, 12, 12))
    localised(state, (12, 12, 12))


def other_crystals():
    arsenide = jlapw.Crystal.from_ase(bulk("GaAs", "zincblende", a=5.653))
    localised(converge(arsenide, LDA, kpts=(6, 6, 6), precision="fast"), (8, 8, 8))
    sites = np.array([[0, 0, 0], [1, 1, 1], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) * 3.63
    vanadate = jlapw.Crystal(7.26 * np.eye(3), sites, ["Sr", "V", "O", "O", "O"])
    state = converge(vanadate, jlapw.Model(), kpts=(6, 6, 6), precision="fast")
    localised(state, (6, 6, 6), projections="V:t2g")


def exchange():
    """Pajda et al. have J1 = 19.5 meV and J2 = 11.1 meV in bcc iron, in the LDA."""
    state = converge(IRON, jlapw.Model(spin=True), kpts=(14, 14, 14))
    up, down = localised(state, (8, 8, 8), projections="Fe:s,p,d")
    print("J1 and J2 in meV:", programs.exchange_constants(up.seed, down.seed, state, 15, 3.0)[:2])


def hall():
    """Wannier90's example has 756.76 S/cm in bcc iron, whose majority spin points along -z."""
    model = jlapw.Model(relativity="spin-orbit", spin=True, axis=(0, 0, -1))
    state = converge(IRON, model, kpts=(14, 14, 14))
    (written,) = localised(state, (8, 8, 8))
    points, weights, _ = irreducible_kpoints(jax.device_get(state.basis.group), (60, 60, 60), (0, 0, 0))
    np.savetxt(
        written.seed.with_name("kpoint.dat"), np.c_[points % 1, weights], header=str(len(points)), comments=""
    )
    adaptive = "use_ws_distance = false\nberry_curv_adpt_kmesh = 3\nberry_curv_adpt_kmesh_thresh = 100"
    keywords = f"berry = true\nberry_task = ahc\nberry_kmesh = 60\nwanint_kpoint_file = true\n{adaptive}"
    programs.postw90(written.seed, keywords)
    table = written.seed.with_suffix(".wpout").read_text().split("AHC (S/cm)")[1]
    print("sigma_xy in S/cm:", re.findall(r"-?\d+\.\d+", table)[2])


def born_charges():
    """Of cubic BN: from the polarisation with boron moved along x, and by linear response."""
    crystal = jlapw.Crystal.from_ase(bulk("BN", "zincblende", a=3.6253))
    state = converge(crystal, LDA, kpts=(8, 8, 8), precision="fast")
    displaced = crystal.moved(crystal.positions + np.array([[0.02, 0, 0], [0, 0, 0]]))
    moved = converge(displaced, LDA, None, state, **state.basis.settings.keywords())
    change = (jlapw.polarisation(moved) - jlapw.polarisation(state)) * float(crystal.volume)
    change -= np.round(change @ np.linalg.inv(crystal.cell)) @ np.asarray(crystal.cell)
    print(f"Berry phase {change[0] / 0.02:.4f}, response {np.asarray(jlapw.born_charges(state))[:, 0, 0]}")


def z2():
    """Bi2Se3 has (1; 000), and silicon (0; 000)."""
    model = jlapw.Model(relativity="spin-orbit", smearing=COLD)
    print("Si:", jlapw.z2_indices(converge(SILICON, model, kpts=(4, 4, 4), precision="fast")), flush=True)
    a, c, angles = 4.138 / Bohr, 28.64 / Bohr, 2 * np.pi * np.arange(3) / 3
    cell = np.c_[a / 3**0.5 * np.cos(angles), a / 3**0.5 * np.sin(angles), [c / 3] * 3]
    heights = np.outer([0.399, -0.399, 0, 0.206, -0.206], [0, 0, c])
    crystal = jlapw.Crystal(cell, heights, ["Bi", "Bi", "Se", "Se", "Se"])
    state = converge(crystal, model, kpts=(4, 4, 4), precision="fast")
    loops = jlapw.wilson_loops(state)
    print(
        f"Bi2Se3: Z2 = {loops.z2} on k3 = 0, with a direct gap of {loops.smallest_gap * EV:.3f} eV",
        flush=True,
    )
    jlapw.plot(loops, FOLDER / "bi2se3.png", title="Bi₂Se₃")
    print("Bi2Se3:", jlapw.z2_indices(state), FOLDER / "bi2se3.png")


def transport():
    """4 pi sigma / tau is the square of the plasma frequency, here with the same smearing on both sides."""
    for crystal in ALUMINIUM, COPPER:
        state = converge(crystal, jlapw.Model(), kpts=(12, 12, 12))
        jlapw.write_boltztrap(FOLDER / crystal.formula / "x", state, (24, 24, 24))
        theirs = programs.boltztrap_plasma_frequency(
            FOLDER / crystal.formula, float(state.model.smearing.width)
        )
        ours = programs.plasma_frequency(state, (36, 36, 36))
        print(
            f"{crystal.formula}: {theirs * EV:.3f} eV by BoltzTraP2, {ours * EV:.3f} eV by dielectric_function"
        )


def phonons():
    """Neutrons give 15.53 THz at Gamma; 4.49, 12.32 and 13.90 at X; 3.43, 11.35, 12.60 and 14.68 at L."""
    for cells in {"qpts": (4, 4, 4)}, {"supercell": (2, 2, 2)}:
        start = time.perf_counter()
        result = jlapw.phonon_dispersion(SILICON, LDA, **cells, kpts=(4, 4, 4), precision="fast")
        print(f"{cells}: atoms in each run {result.runs}, {time.perf_counter() - start:.0f} s")
        print(result.frequencies_at([result.path.special_points[name] for name in "GXL"]) / TERAHERTZ)


if __name__ == "__main__":
    main(__doc__, silicon, copper, other_crystals, exchange, hall, born_charges, z2, transport, phonons)
