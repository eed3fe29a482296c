"""What a nucleus sees: core levels and the electric field gradient."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.choices import Element
from jlapw.cycle.state import (
    State,
    StateArrays,
    has_rigid_field,
    idle_field,
    last_solution,
    state_arrays,
    state_geometry,
)
from jlapw.numerics.harmonics import solid_harmonics
from jlapw.numerics.linear import nan_unless
from jlapw.potential.values import surface_potential
from jlapw.runtime.arguments import needs_values
from jlapw.system.core_hole import spin_shares
from jlapw.terms.catalogue import hole_in, require, terms_of


def _level_names(element: Element, relativistic: bool) -> list[str]:
    """One for each j = l -+ 1/2 of each core shell."""
    return [
        f"{shell}{twice_j}/2" if shell.l and relativistic else str(shell)
        for shell in element.core
        for twice_j in (2 * shell.l - 1, 2 * shell.l + 1)
        if twice_j > 0
    ]


@needs_values
def core_levels(state: State) -> list[dict[str, float]]:
    """For each atom, {"1s": energy, "2p1/2": ...}: eigenvalues, with the zero of the bands.

    They are in hartree. They are no binding energies, since the other electrons do not relax about a hole.
    For the atom with a core hole they are those of the hole's spin.
    """
    require(state.model, "local potential", "core levels")
    elements = state.check().basis.settings.elements
    kinds = np.asarray(state.basis.kinds)
    core = last_solution(state).core
    table = np.array(core.energies)
    if core.hole is not None and (hole := hole_in(state.model)) is not None:
        by_spin = np.asarray(core.hole.energies)
        if has_rigid_field(state):
            by_spin = by_spin - np.asarray(idle_field(state)[0])[:, None]
        table[hole.atom] = spin_shares(hole, len(by_spin) == 2) @ by_spin
    names = [_level_names(element, bool(state.model.inverse_c)) for element in elements]
    return [dict(zip(names[kind], energies.tolist())) for kind, energies in zip(kinds, table)]


def second_derivatives(coefficients: Float[Array, "atom 5"]) -> Float[Array, "atom 3 3"]:
    """d_i d_j of sum_m c_m r^2 Y_2m."""
    curvature = jax.jacfwd(jax.jacfwd(lambda x: solid_harmonics(2, x[None])[4:, 0]))(jnp.zeros(3))
    return jnp.tensordot(coefficients, curvature, 1)


@eqx.filter_jit
def _field_gradients(state: StateArrays) -> Float[Array, "atom 3 3"]:
    """V_2m / r^2 -> 4 pi / 5 int n_2m (1 / r^3 - r^2 / R^5) r^2 dr + V_2m(R) / R^2 at the nucleus."""
    geometry = state_geometry(state)
    density = state.density.total()
    atoms = state.basis.species(state.basis.kinds)
    r = atoms.mesh.r
    radius = atoms.radius[:, None]
    kernel = 4 * np.pi / 5 * atoms.mesh.weights * (r**-3 - r**2 / radius**5)
    coefficients = jnp.sum(density.spheres[:, 4:9] * kernel[:, None], axis=-1)
    coefficients += surface_potential(geometry, density, terms_of(state.model))[1][:, 4:9] / radius**2
    return nan_unless(state.converged, second_derivatives(coefficients))


def field_gradients(state: State) -> Float[Array, "atom 3 3"]:
    """The traceless second derivatives of an electron's potential energy at each nucleus. Differentiable.

    In hartree/bohr^2. The V_ij of spectroscopy is that of the electric potential: multiply by -9.717e21 V/m^2.
    """
    require_quadrupoles(state.basis.lmax_potential)
    return _field_gradients(state_arrays(state.check()))


def require_quadrupoles(lmax_potential: int, what: str = "A field gradient") -> None:
    if lmax_potential < 2:
        raise ValueError(f"{what} needs lmax_potential of 2 or more.")
