"""Train the parameters of an Equinox functional so that silicon's self-consistent gap takes a chosen value."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from ase.build import bulk
from ase.units import Hartree

import jlapw


class ScaledLDA(eqx.Module):
    """The LDA times a function of the density: 1 + w0 + w1 n / (n + 0.02)."""

    weights: jax.Array
    uses_gradient = False

    def __call__(self, density, sigma):
        n = density.sum()
        return jlapw.LDA()(density, sigma) * (1 + self.weights[0] + self.weights[1] * n / (n + 0.02))


crystal = jlapw.Crystal.from_ase(bulk("Si"))
basis = jlapw.Basis.build(crystal, kpts=(2, 2, 2), precision="fast")
WANTED = 0.8  # eV


def loss(xc, last):
    state = jlapw.scf(crystal, jlapw.Model(xc), basis, initial=last)
    gap = jlapw.band_gap(state) * Hartree
    return (gap - WANTED) ** 2, (gap, state)


xc, optimiser = ScaledLDA(jnp.zeros(2)), optax.sgd(learning_rate=0.05)
memory, state = optimiser.init(xc), None
for _ in range(6):
    gradient, (gap, state) = jax.grad(loss, has_aux=True)(xc, state)
    print(f"weights {xc.weights}  gap {gap:.4f} eV")
    updates, memory = optimiser.update(gradient, memory)
    xc = optax.apply_updates(xc, updates)
assert abs(gap - WANTED) < 0.05
