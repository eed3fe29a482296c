"""The seconds of each step of one run on defaults: by default NH4PbI3, with hydrogen and deep semicore states."""

import argparse
import resource
import time

from cases import DATA, load_case
from speed import estimate_gb

import jlapw

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", default=DATA / "POSCAR_ammonium_lead_iodide")
    parser.add_argument("--kpts", type=int, nargs=3)
    parser.add_argument("--case", help="instead of a file, a case of speed.py with its settings")
    parser.add_argument("--steps", type=int, help="stop after this many, converged or not")
    args = parser.parse_args()
    if args.case:
        crystal, model, keywords = load_case(args.case)
    else:
        crystal = jlapw.Crystal.from_ase(jlapw.read_structure(args.file))
        model, keywords = jlapw.Model(), {"kpts": args.kpts}
    basis = jlapw.Basis.build(crystal, **keywords)
    print(basis.describe(), f"\nestimate: {estimate_gb(basis, model):.1f} GB")
    times = [time.perf_counter()]

    def report(state):
        residual = float(state.residual)
        times.append(time.perf_counter())
        print(f"step {len(times) - 1}: residual {residual:.1e}, {times[-1] - times[-2]:.1f} s", flush=True)

    solver = jlapw.Solver(max_iterations=args.steps) if args.steps else None
    state = jlapw.run(crystal, model, basis, solver, progress=report)
    print(state if args.steps else state.check())
    print(f"{times[-1] - times[0]:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
