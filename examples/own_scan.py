"""Compose the public stages into your own loop: here, a fixed number of steps with their history."""

import jax
from ase.build import bulk

import jlapw

crystal = jlapw.Crystal.from_ase(bulk("Si"))
model = jlapw.Model(xc="lda")
basis = jlapw.Basis.build(crystal, kpts=(2, 2, 2), precision="fast")


@jax.jit
def ten_steps(crystal, model, basis):
    def step(state, _):
        state = jlapw.scf_step(state)
        return state, (state.energies.total, state.residual)

    return jax.lax.scan(step, jlapw.initial_state(crystal, model, basis), length=10)


state, history = ten_steps(crystal, model, basis)
for energy, residual in zip(*history):
    print(f"{energy:.8f} Ha  residual {residual:.1e}")
print(state.check())
