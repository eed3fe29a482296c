"""Converge all 288 structures of the ACWF set on default settings and a coarse mesh. Resumable."""

import argparse

import jax
import journal
import numpy as np
from cases import acwf_crystal, acwf_structures

import jlapw


def converge(record):
    crystal = acwf_crystal(record)
    basis = jlapw.Basis.build(crystal, kpts=(4, 4, 4) if len(crystal.symbols) == 1 else (3, 3, 3))
    state = jlapw.scf(crystal, jlapw.Model(), basis)
    return {
        "status": jlapw.Status(int(state.status)).name,
        "steps": int(state.iterations),
        "energy": round(float(state.energies.total), 6),
        "size": basis.size,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--output", default=journal.RESULTS / "periodic_table.jsonl")
    parser.add_argument("--sample", type=int, help="run only this many, drawn with a fixed seed")
    parser.add_argument("--reverse", action="store_true", help="work from the other end, in a second process")
    args = parser.parse_args()
    structures = acwf_structures()
    names = args.names or np.random.default_rng(0).permutation(sorted(structures)).tolist()[: args.sample]
    for count, name in enumerate(journal.pending(args.output, names[::-1] if args.reverse else names), 1):
        journal.append(args.output, {"name": name} | converge(structures[name]))
        if count % 10 == 0:
            jax.clear_caches()  # each structure compiles its own program
    results = journal.read(args.output).values()
    steps = [result["steps"] for result in results]
    failed = [result["name"] for result in results if result["status"] != "OK" or result["steps"] > 40]
    print(f"{len(steps)} structures: median {np.median(steps):g} steps, worst {max(steps)}; failed: {failed}")
    raise SystemExit(bool(failed))
