"""The cases of benchmarks/data as jlapw objects."""

import json
from pathlib import Path

import numpy as np
from ase.units import Bohr

import jlapw

DATA = Path(__file__).parent / "data"
SHARED = Path(__file__).parents[2] / "shared"  # other people's data
CASES = {
    name: case
    for kind in ("speed", "elk", "everyday", "research")
    for name, case in json.loads((DATA / f"{kind}_cases.json").read_text()).items()
}
KEYWORDS = "kpts", "kshift", "rmt", "rkmax", "lmax_apw", "lmax_potential", "gmax_potential", "valence"


def load_case(name):
    """The crystal, the model, and the keywords of Basis.build."""
    case = CASES[name]
    cell, spin = np.array(case["cell"]), case.get("spin", False)
    moments = case.get("moments") or [2.5 * (spin and symbol != "O") for symbol in case["symbols"]]
    crystal = jlapw.Crystal(cell, np.array(case["scaled_positions"]) @ cell, case["symbols"], moments)
    relativity = "spin-orbit" if case.get("spin_orbit") else "scalar" if case["relativistic"] else "none"
    hubbard = {symbol: jlapw.Hubbard(**values) for symbol, values in case.get("hubbard", {}).items()}
    model = jlapw.Model(
        case["xc"], relativity, jlapw.FermiDirac(case["fermi_dirac_width"]), spin, hubbard=hubbard
    )
    keywords = {key: case[key] for key in KEYWORDS if key in case}
    return (
        crystal,
        model,
        keywords
        | {"augmentation": case.get("basis", "apw+lo")}
        | ({"model": model} if case.get("spin_orbit") else {}),
    )


def acwf_structures():
    """Bosoni et al. 2024: {name: record}, read from the reference data beside the checkout."""
    path = SHARED / "reference" / "acwf_eos.json"
    if not path.exists():
        raise SystemExit(f"This benchmark needs {path}.")
    return json.loads(path.read_text())


def acwf_crystal(record):
    cell = np.array(record["cell_angstrom"]) / Bohr
    return jlapw.Crystal(cell, np.array(record["scaled_positions"]) @ cell, record["symbols"])
