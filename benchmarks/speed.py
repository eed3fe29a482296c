"""Elk and jlapw on the speed cases, one after the other. Run it with nothing else on the machine.

Warm time is Basis.build + scf (+ forces where the case has them) from the atomic start, already compiled.
Each jlapw run has its own process, for its peak memory, and uses every device that JAX finds.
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
from cases import CASES, DATA, SHARED, load_case

import jlapw

DEFAULT = ["si", "cu", "fe", "rutile", "si16", "cu110-9", "cu110-18", "cu110-36", "cu110-72"]
PER_STEP = {"cu110-72"}  # Elk runs one step, and jlapw one cycle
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
    """Of a step with one expansion: H and S applied twice, the subspace algebra, and the density."""
    n, bands, rows = basis.size, basis.vectors, len(basis.kinds) * basis.layout.matched_rows
    return (
        2
        * (2 * (3 * rows * n + 2 * n**2) * bands + 32 * n * bands**2 + (rows * n + n**2 / 2) * basis.bands)
        / 1e9
    )


def ours(name):
    crystal, model, keywords = load_case(name)
    solver = jlapw.Solver(devices=jax.devices())
    basis, first_build = timed(jlapw.Basis.build, crystal, **keywords)
    program, compilation = timed(lambda: jax.jit(jlapw.scf).lower(crystal, model, basis, solver).compile())
    basis, build = timed(jlapw.Basis.build, crystal, **keywords)
    state, cycle = timed(program, crystal, model, basis, solver)
    result = {"size": basis.size, "steps": int(state.check().iterations), "energy": float(state.free_energy)}
    result |= {
        "first_call_s": first_build + compilation + cycle,
        "compile_s": compilation,
        "warm_s": build + cycle,
    }
    result |= {"step_s": cycle / result["steps"], "memory_gb": peak_gb()}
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


def run_json(*command, **options):
    return json.loads(
        subprocess.check_output([sys.executable, *map(str, command)], **options).splitlines()[-1]
    )


def elk(name):
    layouts = (1, os.cpu_count()) if name in BOTH_LAYOUTS else (1,) if name in PER_STEP else (os.cpu_count(),)
    steps = 1 if name in PER_STEP else 200
    command = (
        SHARED / "peers" / "run_elk.py",
        DATA / "speed_cases.json",
        name,
        "--iterations",
        steps,
        "--ranks",
    )
    best = min((run_json(*command, ranks) for ranks in layouts), key=lambda run: run["wall_seconds"])
    return {"elk_s": best["wall_seconds"], "elk_steps": best["iterations"], "elk_energy": best["free_energy"]}


def whole_command(name):
    """`jlapw scf` with an empty compilation cache, then with a full one."""
    crystal, _, keywords = load_case(name)
    with tempfile.TemporaryDirectory() as folder:
        crystal.to_ase().write(path := Path(folder) / "POSCAR")
        radius = "{}={}".format(*next(iter(keywords["rmt"].items())))
        flags = (
            "--kpts",
            *keywords["kpts"],
            "--rmt-bohr",
            radius,
            "--rkmax",
            7,
            "--gmax-per-bohr",
            12,
            "--json",
        )
        options = {"env": os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}, "stderr": subprocess.DEVNULL}
        return {
            key: timed(lambda: run_json("-m", "jlapw", "scf", path, *flags, **options)["iterations"])[1]
            for key in ("command_s", "cached_command_s")
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=DEFAULT)
    parser.add_argument("--no-elk", action="store_true")
    parser.add_argument("--cpu-devices", type=int, default=1)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        jax.config.update("jax_num_cpu_devices", args.cpu_devices)
        print(json.dumps(ours(*args.names)))
        raise SystemExit
    slabs = []
    for name in args.names:
        one_blas_thread = {"OPENBLAS_NUM_THREADS": "1"} if args.cpu_devices > 1 else {}
        result = run_json(
            __file__, "--worker", "--cpu-devices", args.cpu_devices, name, env=os.environ | one_blas_thread
        )
        if not args.no_elk and name not in SCALING_ONLY:
            result |= elk(name)
            result["ratio"] = result["elk_s"] / result["step_s" if name in PER_STEP else "warm_s"]
        if name in ("si", "cu"):
            result |= whole_command(name)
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
