"""Find by gradient descent the uniform strain that gives silicon a wanted gap."""

import jax
import jax.numpy as jnp
from ase.build import bulk
from ase.units import Hartree

import jlapw

crystal = jlapw.Crystal.from_ase(bulk("Si"))
model = jlapw.Model(xc="lda")
basis = jlapw.Basis.build(crystal, kpts=(2, 2, 2), precision="fast")
WANTED = 0.5  # eV


def loss(strain, last):
    state = jlapw.scf(crystal.strained(strain * jnp.eye(3)), model, basis, initial=last)
    gap = jlapw.band_gap(state) * Hartree
    return (gap - WANTED) ** 2, (gap, state)


strain, state = jnp.zeros(()), None
for _ in range(5):
    gradient, (gap, state) = jax.grad(loss, has_aux=True)(strain, state)
    print(f"strain {strain:+.5f}  gap {gap:.4f} eV")
    strain -= 0.015 * gradient
assert abs(gap - WANTED) < 0.005
