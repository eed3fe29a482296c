"""Time per stage, the eigensolvers of Petersen et al. against the dense solve, and the cost of a reverse pass."""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from cases import load_case
from matplotlib.figure import Figure
from speed import timed

import jlapw
from jlapw.bloch.solve import Effort, EigenOptions, point_solver, solve_bands
from jlapw.cycle.mixing import mix
from jlapw.cycle.state import carry_of
from jlapw.density.core import core_density, solve_core
from jlapw.density.valence import band_sums, valence_density
from jlapw.hamiltonian.operator import build_hamiltonian
from jlapw.hamiltonian.radial_functions import radial_functions
from jlapw.potential.effective import effective_potential
from jlapw.potential.geometry import Geometry

SOLVERS = {
    "dense": jlapw.Dense(),
    "Davidson, diagonal": jlapw.Davidson(1, "diagonal", exact_start=True),
    "Lanczos": jlapw.Lanczos(1),
    "Davidson, default": jlapw.Davidson(),
}


def warm(function, *arguments):
    program = jax.jit(function).lower(*arguments).compile()
    return min(timed(program, *arguments)[1] for _ in range(2))


def stages(name):
    """Milliseconds in each stage of the third step."""
    crystal, model, keywords = load_case(name)
    state = jlapw.initial_state(crystal, model, jlapw.Basis.build(crystal, **keywords))
    state = jlapw.scf_step(jlapw.scf_step(state))
    carry, solver = carry_of(state), state.solver
    geometry = eqx.filter_jit(Geometry)(crystal, state.basis, in_cycle=True)
    solution, tolerance = carry.solution, jnp.ones(state.eigenvalues.shape)
    hamiltonian = jax.jit(build_hamiltonian)(geometry, solution.potential, solution.radial)

    yes = jnp.ones(tolerance.shape[:2], bool)
    effort, weights = Effort(tolerance, ~yes, yes, yes), (state.occupations, 0 * tolerance)

    def bands(eigensolver):
        options = EigenOptions(eigensolver, True)
        return lambda h, c: solve_bands(point_solver(h, options), options, c.solution.bands.vectors, effort)

    def density(method):
        return lambda h, b: valence_density(
            h.geometry,
            h.radial,
            band_sums(h.geometry, h.radial, b.vectors, weights, method, solver.block_size),
        )

    table = {
        "potential": (effective_potential, geometry, model, solution.density),
        "radial functions": (
            lambda g, *fields: radial_functions(g, model.inverse_c, *fields),
            geometry,
            solution.potential,
            solution.density,
        ),
        "sphere matrices": (build_hamiltonian, geometry, solution.potential, solution.radial),
        "bands, default": (bands(jlapw.Davidson()), hamiltonian, carry),
        "valence density, matrix": (density("matrix"), hamiltonian, solution.bands),
        "valence density, fft": (density("fft"), hamiltonian, solution.bands),
        "core": (
            lambda g, v: core_density(g, solve_core(g, model.inverse_c, v), model.spins),
            geometry,
            solution.potential,
        ),
        "mixing": (mix, geometry, solver.mixer, solution, carry.history),
    }
    if name.startswith("cu110"):
        table |= {
            f"bands, {label}": (bands(each), hamiltonian, carry) for label, each in list(SOLVERS.items())[:3]
        }
    for label, call in table.items():
        print(f"{name}  {label:26} {1e3 * warm(*call):8.0f} ms", flush=True)


def errors(name, picture):
    """The paper's schemes, with twice as many vectors as occupied bands, along 20 steps."""
    crystal, model, keywords = load_case(name)
    occupied = jlapw.Basis.build(crystal, **keywords).valence_electrons // 2
    basis, runs = jlapw.Basis.build(crystal, **keywords, bands=2 * occupied), {}
    for label, eigensolver in SOLVERS.items():
        state, runs[label] = jlapw.initial_state(crystal, model, basis, jlapw.Solver(eigensolver)), []
        for _ in range(20):
            state = jlapw.scf_step(state)
            runs[label].append((float(state.energies.total), state.density))
    final_energy, final_density = runs["dense"][-1]
    geometry = eqx.filter_jit(Geometry)(crystal, basis)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for label, run in runs.items():
        energy = [2e3 * abs(value - final_energy) + 1e-8 for value, _ in run]
        squares = [
            ((n - final_density).spheres ** 2 * geometry.radial_weights[:, None]).sum() for _, n in run
        ]
        step = np.flatnonzero(np.array(energy) > 0.5).max() + 2
        left.semilogy(range(1, 21), energy, "o-", ms=3, label=label)
        right.semilogy(range(1, 21), np.sqrt(np.array(squares) / len(crystal.symbols)) + 1e-9, "o-", ms=3)
        print(f"{label}: within 0.5 mRy from step {step}, last {energy[-1]:.1e} mRy")
    left.set(xlabel="Step", ylabel="Energy error (mRy)", title=name, xticks=range(0, 21, 5))
    right.set(xlabel="Step", ylabel="Density error per sphere (bohr$^{-3/2}$)", xticks=range(0, 21, 5))
    left.legend()
    figure.savefig(picture, dpi=100)


def reverse(name):
    """Warm time and XLA's peak of temporary memory: a run, and a run with a reverse pass."""
    crystal, model, keywords = load_case(name)
    arguments = crystal, model, jlapw.Basis.build(crystal, **keywords)
    functions = {
        "scf": lambda *x: jlapw.scf(*x).free_energy,
        "grad of energy, frozen": jax.grad(lambda *x: jlapw.energy(*x, response=False), (0, 1)),
        "grad of energy": jax.grad(jlapw.energy, (0, 1)),
        "grad of a band energy": jax.grad(lambda *x: jlapw.scf(*x).eigenvalues[0, 0, 0], (0, 1)),
    }
    compiled = [timed(lambda f=f: jax.jit(f).lower(*arguments).compile()) for f in functions.values()]
    # In turns, so that a slow minute of the machine does not fall on one program alone.
    best = np.min([[timed(program, *arguments)[1] for program, _ in compiled] for _ in range(3)], axis=0)
    for label, (program, compilation), seconds in zip(functions, compiled, best):
        print(
            f"{name}  {label:24} compile {compilation:4.0f} s  warm {seconds:6.2f} s  "
            f"pass {seconds / best[0] - 1:4.1f} runs  {program.memory_analysis().temp_size_in_bytes / 1e6:5.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["stages", "errors", "reverse"])
    parser.add_argument("names", nargs="+")
    parser.add_argument("--plot", default="eigensolvers.png")
    args = parser.parse_args()
    for name in args.names:
        {"stages": stages, "errors": lambda n: errors(n, args.plot), "reverse": reverse}[args.section](name)
