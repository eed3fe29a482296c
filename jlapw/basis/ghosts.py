"""Foresees ghost states: a channel with many local orbitals can mimic the core shell below its valence shells."""

from functools import lru_cache

import numpy as np
import scipy.linalg

from jlapw.atom.elements import Shell, atomic_number
from jlapw.atom.free_atom import free_atom
from jlapw.atom.radial_equation import SPEED_OF_LIGHT, RadialEquation
from jlapw.numerics.radial_mesh import element_edges, interpolation_matrix, node_matrix, radial_mesh
from jlapw.runtime.blas import one_blas_thread

_ELEMENTS = 12  # of the radial mesh


@lru_cache(1024)
@one_blas_thread()
def ghost_energy(
    symbol: str, radius: float, shell: Shell, expansions: tuple[tuple[float, int], ...]
) -> float:
    """The level of a state that is mostly the core `shell`, in the free atom; infinity if the basis has none.

    The basis is u and its energy derivatives, (energy, number of functions) for each of `expansions`,
    combined to vanish at `radius`.
    """
    atom = free_atom(symbol)
    z = atomic_number(symbol)
    mesh = radial_mesh(element_edges(z, 1e-5 / z, radius, _ELEMENTS))
    resample = interpolation_matrix(atom.mesh.r, mesh.r)
    potential = resample @ (atom.potential * atom.mesh.r) / mesh.r
    equation = RadialEquation(mesh, 0, shell.l * (shell.l + 1.0), -potential, 1 / SPEED_OF_LIGHT)
    h = equation.matrix(potential)
    s = equation.matrix(np.ones_like(potential), kinetic=0)

    functions = []
    for energy, count in expansions:
        source = np.eye(len(h))[-1]  # a slope at the surface
        for _ in range(count):
            functions.append(np.linalg.solve(h - energy * s, source))
            source = s @ functions[-1]
    root = scipy.linalg.cholesky(s)
    space = scipy.linalg.solve_triangular(root, np.linalg.qr(root @ np.transpose(functions))[0])
    space = space @ scipy.linalg.null_space(space[-1:])
    levels, vectors = np.linalg.eigh(space.T @ h @ space)

    core = resample @ [orbital.large for orbital in atom.orbitals if orbital.shell == shell][-1]
    shares = ((core * mesh.weights) @ node_matrix(len(core)) @ space @ vectors) ** 2
    return float(levels[shares.argmax()]) if shares.max() > 0.5 else np.inf
