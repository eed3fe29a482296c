"""Bring a displaced silicon atom home, with jax.grad and an optax optimiser."""

import jax
import optax
from ase.build import bulk

import jlapw

atoms = bulk("Si")
atoms.positions[1] += [0.05, -0.03, 0.02]
crystal, model = jlapw.Crystal.from_ase(atoms), jlapw.Model(xc="lda")
basis = jlapw.Basis.build(crystal, kpts=(2, 2, 2), precision="fast", symmetry=False, clearance=0.1)


def energy(positions):
    return jlapw.energy(crystal.moved(positions), model, basis, response=False)


optimiser = optax.sgd(learning_rate=2.5)
positions = crystal.positions
memory = optimiser.init(positions)
for _ in range(6):
    value, gradient = jax.value_and_grad(energy)(positions)
    print(f"{value:.8f} Ha  largest force {abs(gradient).max():.1e} Ha/bohr")
    updates, memory = optimiser.update(gradient, memory)
    positions = optax.apply_updates(positions, updates)

# The same with L-BFGS, each run starting from the last:
print(jlapw.relax(crystal, model, kpts=(2, 2, 2), precision="fast", symmetry=False, progress=True))
