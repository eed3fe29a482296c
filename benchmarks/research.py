"""The whole command `jlapw scf --forces` beside Quantum ESPRESSO, on defects, an adsorbate and molecular crystals.

Each code runs on its own defaults. Quantum ESPRESSO needs the set-up of run_espresso.py. jlapw runs in a new process,
after a short run that fills its cache. Run it with nothing else on the machine.

Beside the five cases there are si7-vacancy and si215-vacancy, which with si63-vacancy show the growth with size.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.units import Bohr, Hartree
from cases import CASES, DATA
from everyday import whole_command
from speed import run_json

RESEARCH = list(json.loads((DATA / "research_cases.json").read_text()))
TWO_STEPS = "--density-tolerance", 10, "--energy-tolerance-ev", 1e6


def silicon_vacancy(repeats):
    """As si63-vacancy, in another number of cubic cells."""
    case = CASES["si63-vacancy"]
    atoms = bulk("Si", a=case["cell"][0][0] / 2, cubic=True) * repeats
    del atoms[0]
    geometry = {"cell": atoms.cell[:].tolist(), "scaled_positions": atoms.get_scaled_positions().tolist()}
    return case | geometry | {"symbols": list(atoms.symbols), "kpts": [2 if repeats == 1 else 1] * 3}


SILICON_VACANCIES = {"si7-vacancy": silicon_vacancy(1), "si215-vacancy": silicon_vacancy(3)}


def espresso(name):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.json"
        path.write_text(json.dumps({name: CASES[name]}))
        return run_json(Path(__file__).with_name("run_espresso.py"), path, name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=RESEARCH)
    parser.add_argument("--no-espresso", action="store_true")
    args = parser.parse_args()
    CASES.update(SILICON_VACANCIES)
    ratios = []
    for name in args.names:
        figures, output = whole_command(name, "--forces", first_options=TWO_STEPS)
        del figures["first_s"]
        figures["estimate_gb"] = output["memory_gb"]
        if not args.no_espresso:
            peer = espresso(name)
            forces = np.array(output["forces_ev_per_angstrom"]) * Bohr / Hartree
            ratios.append(peer["seconds"] / figures["again_s"])
            figures |= {"espresso_s": peer["seconds"], "espresso_steps": peer["steps"], "ratio": ratios[-1]}
            figures["force_difference_mha_per_bohr"] = 1e3 * abs(forces - peer["forces"]).max()
        print(name, json.dumps({key: round(value, 2) for key, value in figures.items()}), flush=True)
    if ratios:
        print(f"geometric mean of the ratios: {statistics.geometric_mean(ratios):.2f}")
