"""Prints the energy and its gradient on two CPU devices: of one process, or of two given a port and a rank."""

import json
import sys

import jax

if len(sys.argv) > 1:
    jax.distributed.initialize(
        f"127.0.0.1:{sys.argv[1]}", 2, int(sys.argv[2]), coordinator_bind_address=f"127.0.0.1:{sys.argv[1]}"
    )
else:
    jax.config.update("jax_num_cpu_devices", 2)

from systems import MODEL, SMALL, rattled_crystal  # noqa: E402

import jlapw  # noqa: E402

crystal = rattled_crystal()
basis = jlapw.Basis.build(crystal, **SMALL | {"kpts": (5, 1, 1)})  # three points: one device gets padding
solver = jlapw.Solver(density_tolerance=1e-7, devices=jax.devices())
energy, gradient = jax.value_and_grad(jlapw.energy)(
    crystal, MODEL, basis, solver, response=len(sys.argv) == 1
)
print("RESULT", json.dumps([len(jax.devices()), float(energy), gradient.positions.tolist()]))
