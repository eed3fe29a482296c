"""jlapw beside Elk and FLEUR at fixed cutoffs, one after the other. Run it with nothing else on the machine.

Warm time is Basis.build + scf (+ forces where the case has them) from the atomic start, already compiled.
Each jlapw run has its own process, for its peak memory, and sets no environment variable.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from cases import CASES, DATA, load_case

import jlapw
from jlapw.basis.memory import whole_run_bytes

DEFAULT = ["si", "cu", "fe", "rutile", "si16", "cu110-9", "cu110-18", "cu110-36", "cu110-72"]
PER_STEP = {"cu110-72"}  # a peer runs one step, and jlapw one cycle
SCALING_ONLY = {"cu110-18", "cu110-36"}
BOTH_LAYOUTS = {"si", "cu", "cu110-9"}  # elsewhere ranks are better with many k-points, threads with one


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **keywords))
    return result, time.perf_counter() - start


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def product_gflops():
    a = np.ones((3000, 3000))
    multiply, a = jax.jit(lambda x: x @ x), jax.device_put(a)
    return 2 * 3000**3 / min(timed(multiply, a)[1] for _ in range(3)) / 1e9


def useful_gflop(basis):
    """Of a step with one expansion: H and S applied and projected, the subspace algebra, and the density."""
    n, bands, rows = basis.size, basis.vectors, len(basis.kinds) * basis.layout.matched_rows
    return (
        2
        * (
            (4 * rows * n + 4 * n**2) * bands
            + (7 * n + 2 * rows) * bands**2
            + (rows * n + n**2 / 2) * basis.bands
        )
        / 1e9
    )


def warm_run(scf, name):
    """The state, and the seconds of the first call, of a warm one and of its cycle."""
    crystal, model, keywords = load_case(name)
    times = []
    while len(times) < 2 or (len(times) < 4 and sum(times[-1]) < 3):
        basis, build = timed(jlapw.Basis.build, crystal, **keywords)
        state, cycle = timed(scf, crystal, model, basis)
        times.append((build, cycle))
    best = min(times[1:], key=sum)
    return state.check(), sum(times[0]), sum(best), best[1]


def estimate_gb(basis, model):
    """That of `jlapw info`."""
    return whole_run_bytes(basis.dimensions(model.spins), jax.devices()[0]) / 1e9


def under_jit(name):
    _, first, warm, _ = warm_run(jax.jit(jlapw.scf), name)
    return {"jit_first_s": first, "jit_warm_s": warm}


def ours(name):
    state, first, warm, cycle = warm_run(jlapw.scf, name)
    basis, model = state.basis, state.model
    result = {"size": basis.size, "steps": int(state.iterations), "energy": float(state.free_energy)}
    result |= {"first_s": first, "warm_s": warm, "step_s": cycle / result["steps"], "memory_gb": peak_gb()}
    result["estimate_gb"] = estimate_gb(basis, model)
    if CASES[name].get("forces"):
        timed(jlapw.forces, state)
        forces = timed(jlapw.forces, state)[1]  # one gradient holds the stress too
        result |= {
            "warm_s": result["warm_s"] + forces,
            "forces_in_steps": forces / result["step_s"],
            "with_forces_gb": peak_gb(),
        }
    if name.startswith("cu110"):
        result["share_of_peak"] = useful_gflop(basis) / result["step_s"] / product_gflops()
    return result


def gradient(name):
    crystal, model, keywords = load_case(name)
    arguments = crystal, model, jlapw.Basis.build(crystal, **keywords)
    program, compilation = timed(lambda: jax.jit(jax.grad(jlapw.energy)).lower(*arguments).compile())
    return {
        "gradient_compile_s": compilation,
        "gradient_s": min(timed(program, *arguments)[1] for _ in range(2)),
    }


def in_new_process(worker, name):
    with tempfile.TemporaryDirectory() as cache:
        return run_json(__file__, name, "--worker", worker, env=os.environ | {"XDG_CACHE_HOME": cache})


def run_json(*command, **options):
    return json.loads(
        subprocess.check_output([sys.executable, *map(str, command)], **options).splitlines()[-1]
    )


def elk(name):
    layouts = (1, os.cpu_count()) if name in BOTH_LAYOUTS else (1,) if name in PER_STEP else (os.cpu_count(),)
    steps = 1 if name in PER_STEP else 200
    command = (
        Path(__file__).with_name("run_elk.py"),
        DATA / ("elk_cases.json" if name.endswith("-soc") else "speed_cases.json"),
        name,
        "--iterations",
        steps,
        "--ranks",
    )
    best = min((run_json(*command, ranks) for ranks in layouts), key=lambda run: run["wall_seconds"])
    return {"elk_s": best["wall_seconds"], "elk_steps": best["iterations"], "elk_energy": best["free_energy"]}


def fleur(name):
    steps = 1 if name in PER_STEP else 40
    run = run_json(
        Path(__file__).with_name("run_fleur.py"), DATA / "speed_cases.json", name, "--iterations", steps
    )
    return {"fleur_s": run["seconds"]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=DEFAULT)
    parser.add_argument("--no-elk", action="store_true")
    parser.add_argument("--no-fleur", action="store_true")
    parser.add_argument("--jit", action="store_true", help="also time jit(scf)")
    parser.add_argument("--gradient", action="store_true", help="also time jit(grad(energy))")
    parser.add_argument("--worker", choices=["ours", "under_jit", "gradient"], help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        print(json.dumps(globals()[args.worker](*args.names)))
        raise SystemExit
    slabs = []
    for name in args.names:
        result, peers = in_new_process("ours", name), {}
        for worker in ["under_jit"] * args.jit + ["gradient"] * args.gradient:
            result |= in_new_process(worker, name)
        if name not in SCALING_ONLY:
            peers |= {} if args.no_elk else elk(name)
            peers |= {} if args.no_fleur or name.endswith("-soc") else fleur(name)
        if seconds := [value for key, value in peers.items() if key.endswith("_s")]:
            result |= peers | {"ratio": min(seconds) / result["step_s" if name in PER_STEP else "warm_s"]}
        if name.startswith("cu110"):
            slabs.append((len(CASES[name]["symbols"]), result["step_s"], result["memory_gb"]))
        print(
            name,
            json.dumps({key: round(value, 6 if "energy" in key else 2) for key, value in result.items()}),
            flush=True,
        )
    if len(slabs) > 1:
        atoms, *costs = np.log(slabs).T
        print(
            "exponents of time and memory in the atoms, from one slab to the next:",
            np.round(np.diff(costs) / np.diff(atoms), 2).tolist(),
        )
