"""Bring a displaced silicon atom home, with jax.grad and an optax optimiser."""

import jax
import optax
from ase.build import bulk

import jlapw

atoms = bulk("Si")
atoms.positions[1] += [0.05, -0.03, 0.02]
crystal, model = jlapw.Crystal.from_ase(atoms), jlapw.Model(xc="lda")
basis = jlapw.Basis.build(crystal, kpts=(2, 2, 2), precision="fast", symmetry=False, clearance=0.1)


def energy(positions, last):
    """Each run starts from the last."""
    return jlapw.energy(
        crystal.moved(positions), model, basis, initial=last, response=False, return_state=True
    )


optimiser = optax.sgd(learning_rate=2.5)
positions, state = crystal.positions, None
memory = optimiser.init(positions)
for _ in range(6):
    (value, state), gradient = jax.value_and_grad(energy, has_aux=True)(positions, state)
    print(f"{value:.8f} Ha  largest force {abs(gradient).max():.1e} Ha/bohr  {state.iterations} steps")
    updates, memory = optimiser.update(gradient, memory)
    positions = optax.apply_updates(positions, updates)

# The same with a preconditioned BFGS:
print(jlapw.relax(crystal, model, kpts=(2, 2, 2), precision="fast", symmetry=False, progress=True))
