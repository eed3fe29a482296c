"""Core-level binding energies and X-ray spectra. Times are of the processor."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.build import bulk, molecule
from ase.units import Bohr
from scipy.signal import find_peaks
from sections import EV, converge, main

import jlapw
from jlapw.properties.core_spectra.core_spectrum import WIDTH, Broadening
from jlapw.workflows.core_holes.edge_spectrum import Reports, Request, edge_spectrum

# Vertical, in the gas. O in H2O and CO2: Wang et al., J. Electron Spectrosc. 251, 147103 (2021). C in CH4: Jolly,
# Bomben and Eyermann (1984).
MEASURED = {("H2O", "O"): 539.827, ("CO2", "O"): 541.253, ("CH4", "C"): 290.84}
DIAMOND = 6.740256  # bohr, as in the example of Quantum ESPRESSO's XSpectra


def boxed(name, vacuum=4.5):
    """`vacuum` is in angstrom, between the molecule and its images."""
    atoms = molecule(name)
    atoms.center(vacuum=vacuum / 2)
    atoms.pbc = True
    return jlapw.Crystal.from_ase(atoms)


def _molecule(name, element, xc="scan", **keywords):
    crystal, start = boxed(name, **keywords), time.process_time()
    energy = jlapw.binding_energy(crystal, jlapw.Model(xc), crystal.symbols.index(element))
    print(
        f"{name} {element} 1s, {xc}: {energy * EV:.3f} eV, of it {energy.correction * EV:.3f} for the images; "
        f"measured {MEASURED.get((name, element), '-')}; {time.process_time() - start:.0f} s",
        flush=True,
    )


def water():
    _molecule("H2O", "O")


def carbon_dioxide():
    _molecule("CO2", "O")


def methane():
    _molecule("CH4", "C")


def other_molecules():
    for name, element in ("CO", "C"), ("N2", "N"):
        _molecule(name, element)


def boxes():
    """What the correction leaves of the box's size, for a polar molecule."""
    for vacuum in 4.0, 6.0:
        _molecule("CO", "O", "lda", vacuum=vacuum)


def supercells():
    """The same for an insulator."""
    crystal = jlapw.Crystal.from_ase(bulk("C", a=DIAMOND * Bohr, cubic=True))
    small = jlapw.Crystal.from_ase(bulk("C", a=DIAMOND * Bohr))
    for cell, repeats, kpts in (crystal, 1, 4), (small, 2, 6):
        energy = jlapw.binding_energy(
            cell, jlapw.Model(), supercell=(repeats,) * 3, kpts=(kpts,) * 3, precision="fast"
        )
        print(
            f"{len(cell.symbols) * repeats**3} atoms: {energy * EV:.3f} eV from the {energy.reference}, "
            f"of it {energy.correction * EV:.3f} for the images",
            flush=True,
        )


def _features(energies, curve):
    """Peaks and dips in eV above the half height of the first peak."""
    peaks, dips = (find_peaks(sign * curve, prominence=0.015 * curve.max())[0] for sign in (1, -1))
    zero = np.interp(curve[peaks[0]] / 2, curve[: peaks[0]], energies[: peaks[0]])
    return f"peaks {((energies[peaks] - zero) * EV).round(2)}, dips {((energies[dips] - zero) * EV).round(2)}"


def diamond():
    """On the cell and mesh of XSpectra's example, which has peaks at 2.1, 6.0 and 8.8 eV and a dip at 11.5."""
    crystal = jlapw.Crystal.from_ase(bulk("C", a=DIAMOND * Bohr, cubic=True), charge=1)
    state = converge(crystal, jlapw.Model(core_hole=jlapw.CoreHole(0, "1s")), kpts=(4, 4, 4))
    for shift in 0.5, 0.0:
        spectrum = jlapw.core_spectrum(state, width=0.8 / EV, kshift=(shift,) * 3)
        print(f"shift {shift}:", _features(spectrum.energies, spectrum.isotropic), flush=True)


def elk():
    """Diamond without a hole, beside Elk's Im eps with the 1s shell as valence, on one mesh and with one width."""
    from run_elk import SPECIES

    width, mesh, low, high = 0.03, [8, 8, 8], 9.4, 11.0
    cell = DIAMOND / 2 * (1 - np.eye(3))
    blocks = {"tasks": "0\n120\n121", "nempty": 12, "swidth": width, "wplot": f"800 100 0\n{low} {high}"}
    case = {
        "symbols": ["C", "C"],
        "cell": cell.tolist(),
        "scaled_positions": [[0, 0, 0], [0.25] * 3],
        "rmt": {"C": 1.4},
        "xc": "lda",
        "kpts": mesh,
        "relativistic": False,
        "fermi_dirac_width": 0.001,
    }
    with tempfile.TemporaryDirectory() as folder:
        # Elk's species file, with 1s as valence: one more local orbital at its level, and one high up for p.
        lines = (SPECIES / "C.in").read_text().splitlines()
        lines[6] = lines[6].replace("T", "F")
        count = next(index for index, line in enumerate(lines) if "nlorb" in line)
        lines[count] = str(int(lines[count].split()[0]) + 3)
        lines += ["0 3", "0.15 0 F", "0.15 1 F", "-9.3 0 T", "0 3", "0.15 0 F", "-9.3 0 T", "-9.3 1 T"]
        lines += ["1 3", "0.15 0 F", "0.15 1 F", "1.5 0 F"]
        Path(folder, "C.in").write_text("\n".join(line for line in lines if line.strip()) + "\n")
        blocks |= {"optcomp": "1 1", "stype": 0, "ecvcut": -20.0, "emaxrf": 30.0}
        Path(folder, "case.json").write_text(json.dumps({"c": case | {"elk": blocks}}))
        command = [sys.executable, Path(__file__).with_name("run_elk.py"), Path(folder, "case.json"), "c"]
        output = subprocess.check_output(
            [*command, "--threads", "1"], env=os.environ | {"ELK_SPECIES": folder}
        )
    energies, imaginary = np.loadtxt(Path(json.loads(output)["folder"]) / "EPSILON_11.OUT")[800:].T
    crystal = jlapw.Crystal(cell, [[0, 0, 0], [DIAMOND / 4] * 3], ["C", "C"])
    theirs = imaginary * energies / 137.036 * float(crystal.volume) / 2  # the cross section of one atom
    state = converge(crystal, jlapw.Model("lda", "none", jlapw.FermiDirac(0.001)), kpts=mesh, rmt={"C": 1.4})
    spectrum = jlapw.core_spectrum(state, width=width)
    for name, x, curve in ("jlapw", spectrum.energies, spectrum.isotropic), ("Elk", energies, theirs):
        peaks = find_peaks(curve * (x < spectrum.energies[-1] - 0.02), prominence=0.04 * curve.max())[0]
        print(name, ", ".join(f"{curve[i] * 100 * Bohr**2:.2f} Mb at {x[i] * EV:.2f} eV" for i in peaks))


def boron_nitride():
    """Hexagonal, at the boron K edge and without a hole."""
    a, c = 2.504 / Bohr, 6.661 / Bohr
    cell = np.array([[a, 0, 0], [-a / 2, a * np.sqrt(3) / 2, 0], [0, 0, c]])
    sites = np.array([[4, 8, 3], [8, 4, 9], [8, 4, 3], [4, 8, 9]]) / 12
    state = converge(jlapw.Crystal(cell, sites @ cell, "BBNN"), jlapw.Model(), kpts=(6, 6, 2))
    spectrum = jlapw.core_spectrum(state, kpts=(9, 9, 3), width=0.3 / EV)
    along, across = spectrum.polarised([0, 0, 1]), spectrum.polarised([1, 0, 0])
    peak = along.argmax()
    print(
        f"pi peak {(spectrum.energies[peak] - spectrum.onset) * EV:.1f} eV above the edge: along c it is "
        f"{along[peak] / across[peak]:.0f} times that in the plane, whose own peak lies at "
        f"{(spectrum.energies[across.argmax()] - spectrum.onset) * EV:.1f} eV"
    )


def iron():
    """The orbital sum rule, L_z = -2 n_h int (s+ - s-) / int (s+ + s- + s0), and the hyperfine fields."""
    crystal, curves = jlapw.Crystal.from_ase(bulk("Fe", a=2.866)), []
    for axis in (0, 0, 1), (0, 0, -1):
        model = jlapw.Model(relativity="spin-orbit", spin=True, axis=axis)
        state = converge(crystal, model, kpts=(8, 8, 8))
        # The empty d states end 5 eV above the Fermi level.
        both = [
            jlapw.core_spectrum(state, edge=edge, width=0, resolution=0.01, span=5 / EV)
            for edge in ("L2", "L3")
        ]
        dos = jlapw.density_of_states(state, width=0.004)
        above = dos.energies - float(state.fermi_energy)
        empty = (above < 5 / EV) * (1 - np.asarray(model.smearing.occupation(above / model.smearing.width)))
        holes, moments = np.trapezoid(dos.projected[:, 0, 2].sum(axis=0) * empty, dos.energies), []
        for power in 0, 1:  # of the cross sections, and of those over the photon energy
            dichroism = sum(
                np.trapezoid(s.circular_dichroism() / s.energies**power, s.energies) for s in both
            )
            total = sum(np.trapezoid(3 * s.isotropic / s.energies**power, s.energies) for s in both)
            moments.append(-2 * holes * dichroism / total)
        fields = [float(jlapw.hyperfine_fields(state, part)[0]) for part in ("contact", "orbital", "dipolar")]
        print(
            f"axis {axis}: {holes:.2f} holes, L_z {np.round(moments, 4)} by the sum rule and "
            f"{state.orbital_moments[0, 2]:.4f} in the state; fields {np.round(fields, 3)} T",
            flush=True,
        )
        curves.append(both[1].circular_dichroism())
    print(f"the two dichroisms cancel to {abs(curves[0] + curves[1]).max() / abs(curves[0]).max():.1e}")


def cost():
    """The K edge of 64 atoms of diamond, beside their ground state. Both times include compiling."""
    small = jlapw.Crystal.from_ase(bulk("C", a=DIAMOND * Bohr, cubic=True))
    large = jlapw.Crystal.from_ase(small.to_ase().repeat(2))
    start = time.process_time()
    state = converge(large, jlapw.Model(), kpts=(1, 1, 1))
    ground = time.process_time() - start
    print(f"ground state: {ground:.0f} s, {state.iterations} steps, order {state.basis.size}", flush=True)
    del state
    start, broadening = time.process_time(), Broadening(WIDTH, 0, 0)
    request = Request("K", 30 / EV)
    reports = Reports(
        announce=lambda line: print(f"{time.process_time() - start:4.0f} s: {line}", flush=True)
    )
    result = edge_spectrum(
        small, jlapw.Model(), range(8), request, broadening, jlapw.Solver(), reports, kpts=(2, 2, 2)
    )
    seconds, memory = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"K edge in {result.supercell} cells: {seconds:.0f} s, {seconds / ground:.1f} ground states, {memory:.1f} GB"
    )
    print(f"its onset: {result.total.onset * EV:.1f} eV")


if __name__ == "__main__":
    molecules = water, carbon_dioxide, methane, other_molecules, boxes
    main(__doc__, *molecules, supercells, diamond, elk, boron_nitride, iron, cost)
