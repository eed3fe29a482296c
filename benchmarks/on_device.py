"""Runs cases on JAX's default device, such as a GPU. Run it with nothing else on the machine.

Each case has two new processes: the first finds an empty cache, and the second a filled one. Each gives the seconds
from its start to the forces. The second then repeats `scf` from free atoms and `forces`, and gives the device's peak.
"""

import argparse
import json
import os
import tempfile
import time

import jax
import numpy as np
from cases import CASES, load_case
from research import RESEARCH, SILICON_VACANCIES
from speed import run_json, timed

import jlapw

DEFAULT = ["si", "fept", *RESEARCH, "cu110-72", "si215-vacancy"]


def one_process(name, started):
    crystal, model, keywords = load_case(name)
    basis = jlapw.Basis.build(crystal, **keywords | {"model": model})
    forces = np.asarray(jlapw.forces(jlapw.scf(crystal, model, basis)))
    process = time.time() - started
    state, cycle = timed(jlapw.scf, crystal, model, basis)
    return {
        "size": basis.size,
        "kpoints": len(basis.kpoints.weights),
        "steps": int(state.iterations),
        "process_s": process,
        "scf_s": cycle,
        "forces_s": timed(jlapw.forces, state)[1],
        "peak_gb": (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0) / 1e9,
        "energy": float(state.free_energy),
        "largest_force": float(abs(forces).max()),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=DEFAULT)
    parser.add_argument("--started", type=float, help=argparse.SUPPRESS)
    args = parser.parse_args()
    CASES.update(SILICON_VACANCIES)
    for name in args.names:
        if args.started:
            print(json.dumps(one_process(name, args.started)))
            continue
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"XDG_CACHE_HOME": cache}
            first, again = (
                run_json(__file__, name, "--started", time.time(), env=environment) for _ in range(2)
            )
            print(name, json.dumps({"first_process_s": first["process_s"]} | again), flush=True)
