"""Runs Wannier90, TB2J and BoltzTraP2, and reads what they found. The benchmarks use this too."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from ase.units import Hartree

from jlapw.properties.bands.band_structure import bands_at
from jlapw.properties.bands.optics import dielectric_function


def wannier90(seed, program="wannier90.x", *flags):
    subprocess.run([program, *flags, seed.name], cwd=seed.parent, check=True, capture_output=True)
    assert not (errors := list(seed.parent.glob("*.werr"))), errors[0].read_text()


def wannier_functions(seed):
    """Centres in angstrom, spreads in its square, and the invariant part of their sum."""
    final = seed.with_suffix(".wout").read_text().split("Final State")[1]
    rows = np.array(re.findall(r"spread +\d+ +\( *(\S+), *(\S+), *(\S+) *\) +(\S+)", final), float)
    return rows[:, :3], rows[:, 3], float(re.search(r"Omega I += +(\S+)", final)[1])


def interpolated(seed, points):
    """Bands in eV, by postw90."""
    rows = "".join(f"{i + 1} {x} {y} {z}\n" for i, (x, y, z) in enumerate(points))
    seed.with_name(f"{seed.name}_geninterp.kpt").write_text(f"points\ncrystal\n{len(points)}\n{rows}")
    postw90(seed, "geninterp = true")
    return np.loadtxt(seed.with_name(f"{seed.name}_geninterp.dat"))[:, 4].reshape(len(points), -1)


def postw90(seed, keywords):
    win = seed.with_suffix(".win")
    text = win.read_text()
    win.write_text(f"{text}\n{keywords}\n")
    wannier90(seed, "postw90.x")
    win.write_text(text)


def band_errors(written, state, points, spin=0):
    """In eV, of each of our states in the frozen window, against the interpolated band of the same rank there."""
    ours = bands_at(state, points, max(written.bands) + 1).energies[spin][:, written.bands] * Hartree
    low, high = np.array(written.frozen_window or (-np.inf, np.inf)) * Hartree
    errors = []
    for own, theirs in zip(ours, interpolated(written.seed, points)):
        own = own[(low < own) & (own < high)]
        shifts = [abs(theirs[n : n + len(own)] - own) for n in range(len(theirs) - len(own) + 1)]
        errors.extend(min(shifts, key=np.sum))
    return np.array(errors)


def script(name):
    """Of a Python package, beside this interpreter or on the path; None if it is not installed."""
    return shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)


def exchange_constants(up, down, state, mesh, reach):
    """In meV, by TB2J: one for each shell of neighbours within `reach` angstrom."""
    state.crystal.to_ase().write(up.with_name("POSCAR"))
    flags = f"--prefix_up {up.name} --prefix_down {down.name} --elements {state.crystal.symbols[0]} --rcut {reach}"
    flags += f" --efermi {float(state.fermi_energy) * Hartree} --kmesh {mesh} {mesh} {mesh} --nz 50"
    subprocess.run([script("wann2J.py"), *flags.split()], cwd=up.parent, check=True, capture_output=True)
    text = (up.parent / "TB2J_results" / "exchange.out").read_text().split("Exchange:")[1]
    values, lengths = np.array(re.findall(r"\d\) +(-?[\d.]+) +\(.*\) +([\d.]+)", text), float).T
    return np.array([values[lengths == length].mean() for length in np.unique(lengths)])


def boltztrap_plasma_frequency(folder, temperature):
    """sqrt(4 pi sigma / tau) in hartree, at the Fermi level of the files and at kT = `temperature`."""
    from BoltzTraP2 import bandlib, dft, fite, sphere

    data = dft.DFTData(str(folder))
    data.bandana(data.fermi - 0.2, data.fermi + 0.2)
    stars = sphere.get_equivalences(data.atoms, data.magmom, 5 * len(data.kpoints))
    bands, velocities, _ = fite.getBTPbands(stars, fite.fitde3D(data, stars), data.get_lattvec())
    energies, _, transport, _ = bandlib.BTPDOS(bands, velocities, npts=4000)
    slope = 1 / (4 * temperature * np.cosh(((energies - data.fermi) / (2 * temperature)).clip(-99, 99)) ** 2)
    conductivity = (
        data.dosweight * np.trapezoid(np.trace(transport) / 3 * slope, energies) / data.get_volume()
    )
    return np.sqrt(4 * np.pi * conductivity)


def plasma_frequency(state, mesh):
    """From the Drude term of `dielectric_function`, which is all of it at a very low energy."""
    energy, width = 1e-5, 1e-6
    drude = np.trace(dielectric_function(state, [energy], mesh, width, state.basis.bands)[0]) / 3
    return np.sqrt(-(drude * energy * (energy + 1j * width)).real)
