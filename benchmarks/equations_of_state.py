"""Equations of state against WIEN2k and FLEUR (Bosoni et al. 2024). Resumable."""

import argparse
import time

import jax
import journal
import numpy as np
from ase.units import Bohr, GPa, Hartree
from cases import acwf_crystal, acwf_structures

import jlapw

# Fixed before any was run: s, p, 3d, 4d, 5d, 4f and 5f elements, with ten oxides.
CURVES = [
    "Al-FCC",
    "Mg-XO",
    "Cu-FCC",
    "Si-Diamond",
    "Au-FCC",
    "Ti-XO",
    "Ce-FCC",
    "Na-FCC",
    "Mo-FCC",
    "Th-FCC",
    "Ca-XO",
    "Pb-FCC",
    "Ni-XO",
    "Ag-FCC",
    "W-FCC",
    "Gd-FCC",
    "Zr-XO",
    "U-FCC",
    "C-Diamond",
    "Ba-XO",
    "Fe-FCC",
    "Hf-XO",
    "Ge-Diamond",
    "Eu-XO",
    "Sr-FCC",
    "Pu-XO",
    "Kr-FCC",
    "Al-XO",
    "Ir-FCC",
    "Zn-XO",
]
NORMAL_CURVES = CURVES[:10]
GAPPED = {"Mg-XO", "Si-Diamond", "Ca-XO", "C-Diamond", "Ba-XO", "Kr-FCC"}


def default_spacing(name):
    """In 1/bohr. The study used 0.032."""
    return 0.16 if name in GAPPED else 0.06 if name.endswith("FCC") else 0.1


def distance(a, b):
    """The study's nu between two (V0, B0, B1)."""
    a, b = np.array(a), np.array(b)
    return float(100 * np.linalg.norm(2 * (a - b) / (a + b) / [1, 20, 400]))


def run(record, precision, spacing):
    start = time.perf_counter()
    model = jlapw.Model("pbe", smearing=jlapw.FermiDirac(0.00225))
    curve = jlapw.equation_of_state(
        acwf_crystal(record),
        model,
        jlapw.Solver(density_tolerance=1e-3),
        precision=precision,
        kspacing=spacing,
    )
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
    parser.add_argument("--precision", default="high")
    parser.add_argument("--kspacing", type=float, help="1/bohr")
    parser.add_argument("--output")
    args = parser.parse_args()
    output = args.output or journal.RESULTS / f"eos_{args.precision}.jsonl"
    structures = acwf_structures()
    for name in journal.pending(
        output, args.names or (CURVES if args.precision == "high" else NORMAL_CURVES)
    ):
        journal.append(
            output,
            {"name": name} | run(structures[name], args.precision, args.kspacing or default_spacing(name)),
        )
        jax.clear_caches()
    values = [record["nu"] for record in journal.read(output).values()]
    print(f"{len(values)} curves: median nu {np.median(values):.3f}, worst {max(values):.3f}")
