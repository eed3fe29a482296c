"""The time that jlapw and FLEUR need for a curve of Bosoni et al. 2024, and their distance nu from its reference.

Each code starts on its defaults. While FLEUR is further than 0.10, its K_max rises. Both get the same mesh, smearing
and five volumes, with the radii of the smallest. jlapw's time includes compiling. run_fleur.py gives FLEUR's set-up.
"""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.units import Bohr, GPa, Hartree
from cases import acwf_crystal, acwf_structures
from equations_of_state import WIDTH, default_spacing, distance, run
from speed import run_json

from jlapw.properties.lattice.birch_murnaghan import birch_murnaghan

SCALES = np.linspace(0.94, 1.06, 5)


def ours(name):
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        result = run_json(__file__, name, "--worker", env=os.environ | {"XDG_CACHE_HOME": cache})
    return result | {"seconds": round(time.perf_counter() - start)}


def fleur(record, kpts, cutoff_factor):
    crystal = acwf_crystal(record)
    case = {
        "symbols": record["symbols"],
        "cell": (np.array(crystal.cell) * SCALES[0] ** (1 / 3)).tolist(),
        "scaled_positions": record["scaled_positions"],
        "kpts": kpts,
        "xc": "pbe",
        "fermi_dirac_width": WIDTH,
        "cutoff_factor": cutoff_factor,
    }
    cases = {f"volume{i}": case | {"scale": (s / SCALES[0]) ** (1 / 3)} for i, s in enumerate(SCALES)}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "cases.json").write_text(json.dumps(cases))
        runs = [run_json(Path(__file__).with_name("run_fleur.py"), path, name) for name in cases]
    energies = np.array([each["free_energy"] for each in runs])
    volume, _, modulus, slope = birch_murnaghan(SCALES * float(crystal.volume), energies)
    nu = distance([volume * Bohr**3, modulus * Hartree / Bohr**3 / GPa, slope], record["reference"])
    return {"nu": round(nu, 3), "seconds": round(sum(each["seconds"] for each in runs))}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["Ba-XO", "Sr-XO", "Ge-Diamond"])
    parser.add_argument("--factors", type=float, nargs="+", default=[1.0, 1.2], help="of FLEUR's cutoffs")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    args, structures = parser.parse_args(), acwf_structures()
    for name in args.names:
        if args.worker:
            print(json.dumps(run(structures[name], "normal", default_spacing(name), scales=SCALES)))
            break
        print(name, "jlapw", result := ours(name), flush=True)
        for factor in args.factors:
            print(
                name, "FLEUR", factor, theirs := fleur(structures[name], result["kpts"], factor), flush=True
            )
            if theirs["nu"] <= 0.1:
                break
