"""The seconds of each step of one run on defaults: by default NH4PbI3, with hydrogen and deep semicore states."""

import argparse
import resource
import time

from cases import DATA

import jlapw

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", default=DATA / "POSCAR_ammonium_lead_iodide")
    parser.add_argument("--kpts", type=int, nargs=3)
    args = parser.parse_args()
    crystal = jlapw.Crystal.from_ase(jlapw.read_structure(args.file))
    basis = jlapw.Basis.build(crystal, kpts=args.kpts)
    print(basis.describe())
    times = [time.perf_counter()]

    def report(state):
        residual = float(state.residual)
        times.append(time.perf_counter())
        print(f"step {len(times) - 1}: residual {residual:.1e}, {times[-1] - times[-2]:.1f} s", flush=True)

    jlapw.run(crystal, jlapw.Model(), basis, progress=report).check()
    print(f"{times[-1] - times[0]:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
