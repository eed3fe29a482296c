"""The whole command `jlapw scf --forces` beside Quantum ESPRESSO, on defects, an adsorbate and molecular crystals.

Each code runs on its own defaults. Quantum ESPRESSO needs the set-up of run_espresso.py. jlapw runs in a new process,
with an empty cache and then again. Run it with nothing else on the machine.
"""

import argparse
import json
import statistics
from pathlib import Path

import numpy as np
from ase.units import Bohr, Hartree
from cases import DATA
from everyday import whole_command
from speed import run_json

RESEARCH = DATA / "research_cases.json"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(json.loads(RESEARCH.read_text())))
    ratios = []
    for name in parser.parse_args().names:
        figures, output = whole_command(name, "--forces")
        peer = run_json(Path(__file__).with_name("run_espresso.py"), RESEARCH, name)
        forces = np.array(output["forces_ev_per_angstrom"]) * Bohr / Hartree
        ratios.append(peer["seconds"] / figures["again_s"])
        figures |= {"espresso_s": peer["seconds"], "espresso_steps": peer["steps"], "again_ratio": ratios[-1]}
        figures["force_difference_mha_per_bohr"] = 1e3 * abs(forces - peer["forces"]).max()
        print(name, json.dumps({key: round(value, 2) for key, value in figures.items()}), flush=True)
    print(f"geometric mean of again_ratio: {statistics.geometric_mean(ratios):.2f}")
