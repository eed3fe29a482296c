"""Equations of state against WIEN2k and FLEUR (Bosoni et al. 2024). Resumable."""

import argparse
import random
import time

import jax
import journal
import numpy as np
from ase.units import Bohr, GPa, Hartree
from cases import acwf_crystal, acwf_structures

import jlapw

# Fixed before any was run: s, p, 3d, 4d, 5d, 4f and 5f elements, with eleven oxides.
CURVES = """
    Al-FCC Mg-XO Cu-FCC Si-Diamond Au-FCC Ti-XO Ce-FCC Na-FCC Mo-FCC Th-FCC
    Ca-XO Pb-FCC Ni-XO Ag-FCC W-FCC Gd-FCC Zr-XO U-FCC C-Diamond Ba-XO
    Fe-FCC Hf-XO Ge-Diamond Eu-XO Sr-FCC Pu-XO Kr-FCC Al-XO Ir-FCC Zn-XO
""".split()  # noqa: SIM905
# What those lack: short bonds, very soft solids, large atoms beside oxygen, and cores that invite ghosts.
HARD_CURVES = """
    H-XO Cs-XO Ne-FCC Hg-FCC O-FCC Yb-FCC Bi-XO Li-FCC Mn-Diamond Am-FCC K-XO B-Diamond Cs-FCC La-XO S-XO
    He-FCC Ar-FCC Xe-FCC Rn-FCC Ne-Diamond Pd-FCC Se-XO
""".split()  # noqa: SIM905
DEFAULT_CURVES = {"high": CURVES + HARD_CURVES, "normal": CURVES[:10], "fast": CURVES[:10]}
SEED = 2024  # of --random
# Each kind of mesh, and the curves furthest from the reference.
MESH_CURVES = ["Hg-FCC", "Hf-XO", "Th-FCC", "Si-Diamond", "Al-FCC", "Mg-XO", "Ag-FCC", "Al-XO", "He-FCC"]
GAPPED = {"Mg-XO", "Si-Diamond", "Ca-XO", "C-Diamond", "Ba-XO", "Ne-Diamond"}
GAPPED |= {f"{gas}-FCC" for gas in ("He", "Ne", "Ar", "Kr", "Xe", "Rn")}
STUDY_SPACING, WIDTH = 0.032, 0.00225  # 1/bohr, and kT in hartree
FINER = 0.75  # of the spacing, for the check of the mesh


def default_spacing(name, finer=False):
    """In 1/bohr."""
    if finer and name == "Hg-FCC":  # B1 is near zero, so nu is very sensitive to it
        return STUDY_SPACING
    return (0.16 if name in GAPPED else 0.06 if name.endswith("FCC") else 0.1) * (FINER if finer else 1)


def distance(a, b):
    """The study's nu between two (V0, B0, B1)."""
    a, b = np.array(a), np.array(b)
    return float(100 * np.linalg.norm(2 * (a - b) / (a + b) / [1, 20, 400]))


def run(record, precision, spacing, **options):
    model = jlapw.Model("pbe", smearing=jlapw.FermiDirac(WIDTH))
    solver = jlapw.Solver(density_tolerance=1e-3)
    start = time.perf_counter()
    try:
        curve = jlapw.equation_of_state(
            acwf_crystal(record), model, solver, precision=precision, kspacing=spacing, **options
        )
    except jlapw.CalculationError as error:
        return {"error": str(error)}
    fit = [
        curve.volume * Bohr**3,
        curve.bulk_modulus * Hartree / Bohr**3 / GPa,
        curve.bulk_modulus_derivative,
    ]
    return {
        "nu": round(distance(fit, record["reference"]), 3),
        "fit": np.round(fit, 4).tolist(),
        "kpts": curve.kpts,
        "seconds": round(time.perf_counter() - start),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--precision", default="high", choices=DEFAULT_CURVES)
    parser.add_argument("--finer", action="store_true", help="check the meshes with finer ones")
    parser.add_argument("--random", type=int, help="draw this many from all curves")
    parser.add_argument("--spacing", type=float, help="of the mesh, in 1/bohr")
    parser.add_argument("--output")
    args = parser.parse_args()
    output = args.output or journal.RESULTS / f"eos_{args.precision}{'_finer' * args.finer}.jsonl"
    structures = acwf_structures()
    if args.random:
        args.names = random.Random(SEED).sample(sorted(structures), args.random)
        output = args.output or journal.RESULTS / f"eos_{args.precision}_random.jsonl"
    for name in journal.pending(
        output, args.names or (MESH_CURVES if args.finer else DEFAULT_CURVES[args.precision])
    ):
        spacing = args.spacing or default_spacing(name, args.finer)
        journal.append(output, {"name": name} | run(structures[name], args.precision, spacing))
        jax.clear_caches()
    records = journal.read(output).values()
    values = [record["nu"] for record in records if "nu" in record]
    failed = [record["name"] for record in records if "error" in record]
    print(
        f"{len(values)} curves: median nu {np.median(values):.3f}, worst {max(values):.3f}; failed: {failed}"
    )
    raise SystemExit(bool(failed))
