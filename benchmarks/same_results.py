"""Whether a change of the source keeps the results of every kind of model. It uses only the public interface.

    PYTHONPATH=../earlier python benchmarks/same_results.py before.json    writes the results of another checkout
    python benchmarks/same_results.py after.json --against before.json      and prints the largest differences

The crystal is that of feature_grid.py. A refusal is a result too.
"""

import argparse
import json
import warnings
from pathlib import Path

import jax
import numpy as np
from feature_grid import FEATURES, problem

import jlapw

MESH = (3, 2, 1)
PHOTONS = np.linspace(0.05, 0.6, 12)
QUANTITIES = {
    "energy": lambda state: state.free_energy,
    "steps": lambda state: state.iterations,
    "eigenvalues": lambda state: state.eigenvalues[..., :5],
    "forces": jlapw.forces,
    "stress": jlapw.stress,
    "exact forces": lambda state: jlapw.forces(state, response=True),
    "bands": lambda state: jlapw.band_structure(state, "GXS", points=5).energies[..., :6],
    "dos": lambda state: jlapw.density_of_states(state, MESH, 0.02, PHOTONS - 0.7).projected,
    "optics": lambda state: jlapw.dielectric_function(state, PHOTONS, MESH, 0.02).imag,
    "core spectrum": lambda state: jlapw.core_spectrum(state, kpts=(2, 2, 1), span=0.3).tensor.real,
}
COSTLY = {"exact forces", "optics", "core spectrum", "dos"}  # to compile, so only these models have them:
IN_FULL = "plain", "spin", "spinors", "U", "hybrid", "constraint", "hole"


def results(name):
    state = problem(() if name == "plain" else (name,)).solved()
    for quantity, compute in QUANTITIES.items():
        if name in IN_FULL or quantity not in COSTLY:
            try:
                yield quantity, np.asarray(compute(state), float).tolist()
            except ValueError as error:
                yield quantity, str(error)


def difference(new, old):
    if isinstance(new, str) or isinstance(old, str):
        return "refused" if type(new) is type(old) else "REFUSED BY ONE"
    return f"{np.abs(np.subtract(new, old)).max():.0e}" if np.shape(new) == np.shape(old) else "OTHER SHAPE"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("output", type=Path)
    parser.add_argument("models", nargs="*", default=["plain", *FEATURES])
    parser.add_argument("--against", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    earlier = json.loads(arguments.against.read_text()) if arguments.against else {}
    found = {}
    for name in arguments.models:
        found[name] = dict(results(name))
        arguments.output.write_text(json.dumps(found))
        compared = (
            f"{key} {difference(found[name][key], old)}" for key, old in earlier.get(name, {}).items()
        )
        print(f"{name:12}{', '.join(compared)}", flush=True)
        jax.clear_caches()  # compiled programs hold memory maps, of which a process has few


if __name__ == "__main__":
    main()
