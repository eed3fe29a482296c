"""The photon energy of an edge, from the free energy of a state with a whole core hole.

A difference of eigenvalues misses the edge by tens of eV. With F_0 of the ground state, a transition to e_n costs

    F(hole) - F_0 + E_spin + e_n - e_present,

where e_present is the energy with which the state already has that electron, and E_spin is what a hole that both
spins share gains by going into one of them, to first order.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.cycle.start import inputs_of
from jlapw.cycle.state import State, last_solution
from jlapw.density.core import CoreOrbitals
from jlapw.potential.exchange_correlation import xc_energy
from jlapw.potential.field import Field, add_spherical
from jlapw.potential.geometry import Geometry, without_bands
from jlapw.potential.term import core_vacancies, kinetic_part
from jlapw.properties.bands.band_structure import electron_count
from jlapw.properties.bands.fixed_moment import band_moment, fermi_seas, without_field
from jlapw.properties.bands.meshes import Levels, fermi_level_of
from jlapw.properties.fields.charged_cells import electrostatic_levels
from jlapw.runtime.programs import Program
from jlapw.system.model import Model
from jlapw.terms.catalogue import terms_of


@Program
def _spin_energy(
    geometry: Geometry, model: Model, density: Field, orbitals: CoreOrbitals
) -> Float[Array, ""]:
    """E_spin = E_xc with the hole's density in one spin, less E_xc with half of it in each."""
    terms = terms_of(model)
    vacancies = core_vacancies(terms, geometry.basis)
    assert vacancies is not None
    at_atom = (jnp.arange(density.spheres.shape[1]) == vacancies.atom)[:, None]

    def with_polarisation(amount: Array) -> Array:
        def polarised(field: Field, per_state: Any) -> Field:
            hole = jnp.tensordot(vacancies.electrons, per_state, 2)[: field.spheres.shape[-1]] / (4 * np.pi)
            even = field.total().shared(2)
            change = amount * np.array([0.5, -0.5])[:, None, None] * at_atom * hole
            return Field(add_spherical(even.spheres, change), even.waves)

        tau = kinetic_part(terms, density)
        tau = None if tau is None else polarised(tau, orbitals.tau)
        return xc_energy(geometry, model.xc, polarised(density, orbitals.density), tau)

    shared, in_one_spin = jax.lax.map(with_polarisation, jnp.arange(2.0))
    return in_one_spin - shared


def _band_energy(state: State, electrons: float, moment: float | None) -> float:
    """sum f e - T S of that many electrons in the state's bands, with that moment if it is fixed."""
    levels = without_field(state)
    smearing = state.model.smearing
    weights = np.asarray(state.kweights)[:, None] * state.basis.capacity(len(levels))
    width = float(smearing.width)

    def of_sea(levels: Levels, electrons: float) -> float:
        x = (levels - fermi_level_of(smearing, levels, weights, electrons)) / width
        each = np.asarray(smearing.occupation(x)) * levels - width * np.asarray(smearing.entropy(x))
        return float(np.sum(weights * each))

    return sum(of_sea(own, count) for own, count in fermi_seas(levels, electrons, moment) if count > 1e-9)


def photon_offset(state: State, ground_energy: float, removed: bool, ground_moment: Any = None) -> float:
    """The photon energy less e_n. The state has a hole of one electron in both spins, `removed` or in the bands.

    `ground_moment` is the fixed moment of the ground state, if this state has one too.
    """
    count = electron_count(state)
    solution = last_solution(state)
    if removed:
        present = electrostatic_levels(state)[0]
    else:
        moment = band_moment(state)
        before = None if moment is None else float(ground_moment)
        present = _band_energy(state, count, moment) - _band_energy(state, count - 1, before)
    geometry = without_bands(inputs_of(state).geometry())
    spin = _spin_energy(geometry, state.model, solution.density, solution.core.hole)
    return float(state.free_energy) - ground_energy + float(spin) - present
