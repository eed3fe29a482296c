"""Counts the steps of the cycle in a relaxation and in dynamics, for four rattled atoms of ZnS."""

import argparse
import time

import numpy as np
import psutil
from ase import Atoms, units
from ase.build import bulk
from ase.md import VelocityVerlet
from cases import load_case
from speed import peak_gb

import jlapw


def rattled(seed: int) -> Atoms:
    atoms = bulk("ZnS", "zincblende", a=5.43, orthorhombic=True)
    atoms.rattle(0.05, seed=seed)
    return atoms


def relaxation(atoms: Atoms, **keywords) -> None:
    states = []
    crystal, model = jlapw.Crystal.from_ase(atoms), jlapw.Model("pbe")
    result = jlapw.relax(crystal, model, progress=lambda now: states.append(now.state), **keywords)
    steps = [int(state.iterations) for state in states]
    kept = all(state.basis is states[0].basis for state in states)
    print(
        f"{result}\nsteps {steps}, {sum(steps)} in all"
        + ("" if kept else ", besides any that tested a basis")
    )

    state = result.state
    exact = jlapw.run(
        state.crystal, model, state.basis, jlapw.Solver(density_tolerance=1e-7), state, progress=False
    )
    force, energy = abs(jlapw.forces(exact) - result.forces).max(), abs(exact.free_energy - state.free_energy)
    print(f"beside a residual of 1e-7: forces {force:.1e} Ha/bohr, energy {energy:.1e} Ha", flush=True)


def dynamics(atoms: Atoms, **keywords) -> None:
    atoms.calc = jlapw.JLAPW(xc="pbe", **keywords)
    steps, energies = [], []
    for _ in VelocityVerlet(atoms, 3 * units.fs).irun(8):
        energies.append(atoms.get_total_energy())
        steps.append(int(atoms.calc.state.iterations))
    print(f"dynamics: steps {steps}; the total energy stays within {1e3 * np.ptp(energies):.1f} meV")


def memory(steps: int) -> None:
    """Of the process, along the dynamics of eight atoms of MgO."""
    atoms = bulk("MgO", "rocksalt", a=4.21, cubic=True)
    atoms.rattle(0.05, seed=1)
    atoms.calc = jlapw.JLAPW(xc="pbe", precision="fast", kpts=(1, 1, 1))
    for step, _ in enumerate(VelocityVerlet(atoms, 2 * units.fs).irun(steps)):
        if step % 20 == 0:
            print(f"step {step}: {psutil.Process().memory_info().rss / 1e6:.0f} MB", flush=True)


def first_calls(name: str) -> None:
    """Times four force calls of a case's relaxation."""
    crystal, model, keywords = load_case(name)
    times = [time.perf_counter()]

    def report(now):
        times.append(time.perf_counter())
        force = abs(now.forces).max()
        print(
            f"{times[-1] - times[-2]:.1f} s, {now.state.iterations} steps, force {force:.1e}, {peak_gb():.1f} GB",
            flush=True,
        )
        if len(now.energies) == 4:
            raise SystemExit

    jlapw.relax(crystal, model, progress=report, **keywords)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--precision", default="normal")
    parser.add_argument("--memory", type=int, metavar="STEPS", help="show the memory along dynamics instead")
    parser.add_argument("--case", help="time the first force calls of this case instead, such as co-on-pt111")
    options = parser.parse_args()
    if options.memory:
        memory(options.memory)
    elif options.case:
        first_calls(options.case)
    else:
        for job in relaxation, dynamics:
            job(rattled(options.seed), kpts=(2, 2, 2), precision=options.precision)
