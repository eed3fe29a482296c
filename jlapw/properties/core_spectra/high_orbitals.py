"""Local orbitals for empty states far above the Fermi level, and the energy up to which a basis describes them.

A state of energy E is, inside a sphere, a sum of the solutions u_l(E). The *misfit* is the part of the norm of u_l(E)
that the radial functions cannot represent; the error of a band is of that order in hartree, times about ten. While the
misfit is too large somewhere in the range, u_l at the worst energy becomes a local orbital. So each new function
differs from the others by a set amount, and the basis never becomes linearly dependent.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import RadialEquation
from jlapw.basis.choices import Element
from jlapw.cycle.start import inputs_of
from jlapw.cycle.state import State, last_solution
from jlapw.hamiltonian.radial_functions import spin_potentials
from jlapw.numerics.radial_mesh import node_matrix
from jlapw.potential.effective import spherical_stiffness
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import KineticTerm, Terms
from jlapw.runtime.programs import Program
from jlapw.terms.catalogue import terms_of

_MISFIT = 1e-4  # above it, a local orbital is added
_UNRELIABLE = 2e-3  # a misfit that moves a band by tenths of an eV
_MOST_ADDED = 4  # for each l
_STEP = 0.05  # hartree
_GHOST_SHARE = 0.3  # a ghost has more than this weight on a core state
_GHOST_MARGIN = 1.0  # hartree: above the range by more than this, a ghost does no harm


class _Channel(NamedTuple):
    """One l of one sphere. Functions are columns of values at the nodes, each times the root of its weight."""

    h: Float[np.ndarray, "node node"]
    s: Float[np.ndarray, "node node"]
    roots: Float[np.ndarray, "node 1"]
    core: Float[np.ndarray, "node core"]

    def solutions(self, energies: Float[np.ndarray, " energy"]) -> Float[np.ndarray, "node energy"]:
        """u_l(E), normalised: (h - E s) u vanishes at every node but that on the surface."""
        slope = np.eye(len(self.h))[-1]
        found = self.roots * np.transpose([np.linalg.solve(self.h - e * self.s, slope) for e in energies])
        return found / np.linalg.norm(found, axis=0)

    def has_ghost(self, space: Float[np.ndarray, "node function"], below: float) -> bool:
        """Whether these functions, combined to vanish at the surface, mimic a core state at a low energy."""
        confined = space @ scipy.linalg.null_space(space[-1:])
        plain = confined / self.roots
        levels, vectors = np.linalg.eigh(plain.T @ self.h @ plain)
        shares = np.sum((self.core.T @ confined @ vectors) ** 2, axis=0)
        return bool(np.any((shares > _GHOST_SHARE) & (levels < below)))


def _misfits(space: np.ndarray, solutions: np.ndarray) -> Float[np.ndarray, " energy"]:
    return np.sum((solutions - space @ (space.T @ solutions)) ** 2, axis=0)


def _completed(
    channel: _Channel, functions: np.ndarray, energies: np.ndarray, most: int
) -> tuple[list[float], float]:
    """The energies of at most `most` new orbitals, and the first of `energies` that is then poorly described."""
    space = np.linalg.qr(functions)[0]
    solutions = channel.solutions(energies)
    added: list[float] = []
    while len(added) < most and (misfits := _misfits(space, solutions)).max() > _MISFIT:
        larger = np.linalg.qr(np.column_stack([space, solutions[:, misfits.argmax()]]))[0]
        if channel.has_ghost(larger, energies[-1] + _GHOST_MARGIN):
            break
        space = larger
        added.append(float(energies[misfits.argmax()]))
    return added, float(energies[_misfits(space, solutions) > _UNRELIABLE].min(initial=np.inf))


@Program
def _spherical(
    geometry: Geometry, potential: Field, directions: Array | None, terms: Terms
) -> tuple[Array, ...]:
    both = spin_potentials(geometry, potential, directions), spherical_stiffness(geometry, potential, terms)
    return jax.tree.map(lambda x: x[0], both)


def with_high_orbitals(state: State, atom: int, low: float, high: float) -> tuple[tuple[Element, ...], float]:
    """The state's elements with orbitals for the energies from `low` to `high`, and where their range ends.

    Each element is judged in the sphere of its first atom, or of `atom`, for spin up.
    """
    solution = last_solution(state)
    basis = state.basis
    terms = terms_of(state.model, KineticTerm)
    spherical = _spherical(inputs_of(state).geometry(), solution.potential, solution.radial.directions, terms)
    potentials, stiffness = jax.device_get(spherical)
    tables, kinds, radial = jax.device_get((basis.tables, basis.kinds, solution.radial))
    core = np.asarray(solution.core.large)
    energies = np.linspace(low, high, int((high - low) / _STEP) + 2)
    elements = []
    reach = np.inf
    for kind, element in enumerate(basis.settings.elements):
        site = atom if kinds[atom] == kind else int(np.argmax(kinds == kind))
        species = jax.tree.map(lambda table, kind=kind: table[kind], tables)
        mesh = species.mesh
        nodes = node_matrix(potentials.shape[1])
        roots = np.sqrt(mesh.weights @ nodes)[:, None]
        to_columns = roots * (nodes / nodes.sum(axis=0)).T
        binding = -species.atom_potential[: len(mesh.r)]
        own = None if stiffness is None else stiffness[site]
        orbitals = []
        for l in range(basis.settings.lmax_lapw + 1):
            equation = RadialEquation(mesh, 0, l * (l + 1.0), binding, state.model.inverse_c)
            states = core[site, (species.core.l == l) & (species.core.occupation > 0), : len(mesh.r)]
            h = equation._replace(stiffness=own).matrix(potentials[site])
            s = equation.matrix(np.ones(len(mesh.r)), kinetic=0)
            functions = radial.components[0, site, 0, basis.layout.functions[0] == l]
            functions = to_columns @ functions[functions.any(axis=1)].T
            channel = _Channel(h, s, roots, to_columns @ states.T)
            added, end = _completed(channel, functions, energies, _MOST_ADDED * (l <= 3))
            empty = radial.energies[0, site, basis.layout.lmax]
            orbitals += [(l, round(energy - float(empty), 2)) for energy in added]
            reach = min(reach, end)
        elements.append(element._replace(high=tuple(orbitals)))
    return tuple(elements), reach
