"""Prints the energy and the forces of one k-point on one CPU device, and with its plane waves on two."""

import json

import jax

jax.config.update("jax_num_cpu_devices", 2)

from systems import MODEL, SMALL, rattled_crystal  # noqa: E402

import jlapw  # noqa: E402
from jlapw.cycle.state import carry_of  # noqa: E402


def results(devices):
    crystal = jlapw.Crystal(rattled_crystal().cell, rattled_crystal().positions, ["Si", "Si"])  # an even size
    basis = jlapw.Basis.build(crystal, **SMALL | {"kpts": (1, 1, 1), "kshift": (0.2, 0.3, 0.4)})
    state = jlapw.run(
        crystal, MODEL, basis, jlapw.Solver(density_tolerance=1e-7, devices=devices), progress=False
    )
    return state, (float(state.free_energy), jlapw.forces(state).tolist())


(_, one), (state, two) = results(None), results(jax.devices())
vectors = carry_of(state).solution.bands.vectors
print(json.dumps([vectors.size // vectors.addressable_shards[0].data.size, one, two]))
