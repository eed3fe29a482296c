"""A spherical atom with a given occupation of each shell and spin, in the LDA (VWN) and without relativity."""

import jax
import numpy as np

from jlapw.atom.elements import atomic_number
from jlapw.atom.free_atom import _lowest_states, dirichlet_green, free_atom
from jlapw.atom.radial_equation import RadialEquation
from jlapw.xc.catalogue import functional


def total_energy(symbol, occupations):
    """occupations[spin][l] lists the electrons of the shells of that l, the lowest first."""
    z, atom, xc = atomic_number(symbol), free_atom(symbol, 0.0), functional("vwn")
    (r, weights, _), green = atom.mesh, dirichlet_green(atom.mesh, 0)
    per_point = jax.jit(jax.vmap(jax.value_and_grad(lambda n: xc(n, np.zeros(3)))))
    potentials, count = np.array([atom.potential] * 2), sum(sum(map(sum, spin)) for spin in occupations)
    for _ in range(60):
        density, levels = np.full((2, len(r)), 1e-20), 0.0
        for spin, shells in enumerate(occupations):
            for l, electrons in enumerate(shells):
                equation = RadialEquation(atom.mesh, 0, l * (l + 1), 0 * r, 0.0)
                energies, states = _lowest_states(equation, potentials[spin], len(electrons))
                density[spin] += electrons @ (states**2 / (states**2 @ weights)[:, None]) / (4 * np.pi)
                levels += energies @ electrons
        total = density.sum(axis=0)
        hartree = green @ (total * weights) + count / r[-1]
        xc_energy, xc_potential = map(np.asarray, per_point(density.T))
        double = total * (hartree / 2 - z / r) + xc_energy - np.sum(density * potentials, axis=0)
        potentials += 0.4 * (hartree - z / r + xc_potential.T - potentials)
    return levels + 4 * np.pi * weights @ double
