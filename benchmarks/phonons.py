"""Silicon's phonons in the LDA, against other codes and the Hessian. Name sections to run only those."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from ase.data import atomic_masses
from ase.units import Hartree, _amu, _me, invcm

import jlapw
from jlapw.workflows.vibrations.phonon_dispersion import phonon_dispersion

WAVENUMBER = Hartree / invcm  # to 1/cm
LATTICE_CONSTANT = 10.20  # bohr, as in the references
SILICON = jlapw.Crystal(
    LATTICE_CONSTANT / 2 * (1 - np.eye(3)), [[0, 0, 0], [LATTICE_CONSTANT / 4] * 3], ["Si", "Si"]
)
MASS = atomic_masses[14] * _amu / _me
MODEL = jlapw.Model("lda", smearing=jlapw.FermiDirac(0.001))

# Each mode has its point, its place among the rising frequencies, and its value in 1/cm in Quantum ESPRESSO's
# reference output of PHonon/examples/example01: LDA with a pseudopotential, at 18 Ry on a shifted 4 x 4 x 4 mesh.
MODES = {
    "Gamma O": ("G", 3, 510.2),
    "X TA": ("X", 0, 140.4),
    "X LA, LO": ("X", 2, 408.2),
    "X TO": ("X", 4, 458.5),
    "L TA": ("L", 0, None),
    "L LA": ("L", 2, None),
    "L LO": ("L", 3, None),
    "L TO": ("L", 4, None),
}


def dispersion(args):
    """The 16-atom supercell, which holds Gamma, X and L exactly."""
    result = phonon_dispersion(
        SILICON, MODEL, (2, 2, 2), kpts=(args.kpts,) * 3, progress=True, checkpoint=args.checkpoint
    )
    for name, (point, index, other) in MODES.items():
        ours = result.frequencies_at([result.path.special_points[point]])[0, index] * WAVENUMBER
        errors = [f"QE {other}: {100 * (ours / other - 1):+.1f}%"] if other else []
        print(f"{name:9} {ours:6.1f} /cm", *errors, sep="   ")
    print(
        "acoustic modes at Gamma (1/cm):", (result.frequencies_at([[0, 0, 0]])[0, :3] * WAVENUMBER).round(4)
    )
    print("before the sum rule is imposed:", (result.acoustic_error * WAVENUMBER).round(2))
    if args.plot:
        jlapw.plot(result, args.plot, title="Silicon, LDA, 16-atom supercell", overwrite=True)


def hessian(args):
    """The optical mode at Gamma by phonopy and by jax.hessian, with the same settings on a 4 x 4 x 4 mesh."""
    keywords, solver = {"kpts": (4, 4, 4)}, jlapw.Solver(density_tolerance=1e-6)
    result = phonon_dispersion(SILICON, MODEL, (1, 1, 1), solver=solver, **keywords)
    basis = jlapw.Basis.build(SILICON, symmetry=False, **keywords)
    constants = jax.hessian(lambda x: jlapw.energy(SILICON.moved(x), MODEL, basis, solver, response=False))(
        SILICON.positions
    )
    squares = np.linalg.eigvalsh(np.reshape(constants, (6, 6))) / MASS
    exact = np.sign(squares) * np.sqrt(abs(squares)) * WAVENUMBER
    finite = result.frequencies_at([[0, 0, 0]])[0] * WAVENUMBER
    print("phonopy (1/cm):    ", finite.round(2))
    print("jax.hessian (1/cm):", np.array2string(exact, precision=2, suppress_small=True))
    print(f"optical modes differ by at most {100 * abs(finite[3:] / exact[3:] - 1).max():.3f}%")


def frozen_mode(amplitude):
    """The TA mode at X in a cell of four atoms: pairs of (001) planes slide along [110] in turn."""
    cell = LATTICE_CONSTANT * np.array([[0.5, 0.5, 0], [-0.5, 0.5, 0], [0, 0, 1]])
    sites = LATTICE_CONSTANT / 4 * np.array([[0, 0, 0], [1, 1, 1], [0, 2, 2], [-1, 1, 3]])
    moves = amplitude * np.outer([1, 1, -1, -1], [1, 1, 0]) / np.sqrt(2)
    return jlapw.Crystal(cell, sites + moves, ["Si"] * 4)


def elk_energy(crystal, kpts, rmt):
    cell = np.asarray(crystal.cell)
    case = {
        "symbols": crystal.symbols,
        "cell": cell.tolist(),
        "scaled_positions": (np.asarray(crystal.positions) @ np.linalg.inv(cell)).tolist(),
        "rmt": rmt,
        "kpts": kpts,
        "xc": "lda",
        "fermi_dirac_width": float(MODEL.smearing.width),
        "relativistic": True,
        "rkmax": 8,
        "gmax_potential": 14,
        "lmax_apw": 10,
        "elk": {"epsengy": 1e-7},
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "case.json").write_text(json.dumps({"si": case}))
        command = sys.executable, Path(__file__).with_name("run_elk.py"), path, "si", "--threads", "1"
        result = json.loads(subprocess.check_output(command))
    assert result["converged"]
    return result["free_energy"]


def frozen(args):
    """The soft TA mode at X from the energies at two amplitudes, with no forces, here and in Elk."""
    amplitudes, keywords = np.array([0.02, 0.06]), {"kpts": (6, 6, 4), "rmt": {"Si": 2.1}}

    def ours(precision):
        return lambda c: jlapw.energy(c, MODEL, jlapw.Basis.build(c, precision=precision, **keywords))

    codes = {"normal": ours("normal"), "high": ours("high"), "Elk": lambda c: elk_energy(c, **keywords)}
    for name, energy in codes.items():
        low, high = (energy(frozen_mode(amplitude)) for amplitude in amplitudes)
        square = (high - low) / (2 * MASS * np.diff(amplitudes**2).item())  # E = 4 M omega^2 u^2 / 2
        print(f"{name:7} {np.sqrt(square) * WAVENUMBER:.1f} /cm", flush=True)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (dispersion, hessian, frozen)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--kpts", type=int, default=8, help="of the primitive cell, along each axis")
    parser.add_argument("--checkpoint", help="a JSON file that keeps the forces")
    parser.add_argument("--plot", help="draw the dispersion in this file")
    args = parser.parse_args()
    for name in args.sections or sections:
        print(f"== {name}: {sections[name].__doc__}", flush=True)
        start = time.perf_counter()
        sections[name](args)
        print(f"{time.perf_counter() - start:.0f} s", flush=True)
