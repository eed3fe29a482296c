"""What the benchmarks of single features share."""

import argparse
import time
import warnings

import jax
from ase.units import Hartree

import jlapw

EV = Hartree
COLD = jlapw.FermiDirac(0.001)


def converge(crystal, model, solver=None, initial=None, /, **keywords):
    basis = jlapw.Basis.build(crystal, **keywords | {"model": model})
    return jlapw.run(crystal, model, basis, solver, initial, progress=False).check()


def warm_seconds(state, initial=None):
    """Of the state's run from free atoms or from `initial`, once compiled: the better of two."""

    def once():
        start = time.perf_counter()
        jax.block_until_ready(
            jlapw.run(state.crystal, state.model, state.basis, state.solver, initial, progress=False)
        )
        return time.perf_counter() - start

    return min(once(), once())


def main(description, *sections):
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=f"{description} Sections: {', '.join(by_name)}.")
    parser.add_argument("sections", nargs="*", help="run only these")
    warnings.filterwarnings("ignore", message="The smearing")
    for name in parser.parse_args().sections or by_name:
        print(f"## {name}: {by_name[name].__doc__ or ''}", flush=True)
        by_name[name]()
        jax.clear_caches()
