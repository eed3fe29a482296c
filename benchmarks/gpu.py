"""What XLA's GPU compiler makes of a step and of the forces, for an A100. Nothing is run, and no GPU is needed.

It needs pip install "jax[cuda12]". "cu110-288" is cu110-72 repeated 2 x 2, and "si-hse06" is si with that functional.
"""

import argparse
import os

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JLAPW_MEMORY_GB"] = "80"

import jax
import numpy as np
from cases import load_case
from gpu_compile import count, gpus
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jlapw
from jlapw.cycle.state import carry_of
from jlapw.runtime.jax_internals import compiler_options
from jlapw.runtime.modules import changed


def abstract_state(name, devices):
    crystal, model, keywords = load_case(name.replace("288", "72").removesuffix("-hse06"))
    if name.endswith("-hse06"):
        model = changed(model, xc="hse06")
        keywords |= {"model": model, "kpts": (4, 4, 4)}
    if name == "cu110-288":
        crystal = jlapw.Crystal.from_ase(crystal.to_ase().repeat((2, 2, 1)))
    basis = jlapw.Basis.build(crystal, **keywords)
    state = jax.eval_shape(jlapw.initial_state, crystal, model, basis)
    state = jlapw.State(
        state.crystal, state.model, state.basis, jlapw.Solver(batch="all", devices=devices), carry_of(state)
    )
    whole = NamedSharding(Mesh(np.array(devices), ("devices",)), PartitionSpec())
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole), state)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["si", "cu", "fe", "rutile", "cu110-72"])
    parser.add_argument("--gpus", type=int, default=1)
    parser.add_argument("--no-forces", action="store_true")
    args = parser.parse_args()
    print("| case | program | launches | solver calls | waits | GB on each device |\n" + "|---" * 6 + "|")
    for name in args.names:
        state = abstract_state(name, gpus(args.gpus))
        for function in (jlapw.scf_step, jlapw.forces)[: 1 if args.no_forces else 2]:
            found = count(jax.jit(function).lower(state).compile(compiler_options("gpu", quick=False)))
            figures = (found.get(key, 0) for key in ("launches", "solver_calls", "waits", "gigabytes"))
            print(f"| {name} | `{function.__name__}` |", " | ".join(map(str, figures)), "|", flush=True)
