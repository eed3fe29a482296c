"""One of two processes, given a port, a rank and a folder: steps, saves, loads and resumes a spread state."""

import json
import sys
from pathlib import Path

import jax

address, rank, folder = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2]), Path(sys.argv[3])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)

import numpy as np  # noqa: E402

import jlapw  # noqa: E402
from jlapw.cycle.state import carry_of  # noqa: E402
from jlapw.io.storage import hosts  # noqa: E402

stored = jlapw.load(Path(__file__).parent / "data" / "format-1-unconverged.h5")
inputs = stored.crystal, stored.model, stored.basis, jlapw.Solver(devices=jax.devices())
state = jlapw.scf_step(jlapw.initial_state(*inputs, initial=stored))
jlapw.save(folder / "spread.h5", state)
loaded = jlapw.load(folder / "spread.h5")

hosts._PIECE_BYTES = 1000
vectors = carry_of(state).solution.bands.vectors
try:
    jlapw.save(folder / "spread.h5", state)
    refusal = ""
except OSError as error:
    refusal = str(error)
outcome = {
    "split": not vectors.is_fully_addressable and not vectors.is_fully_replicated,
    "same": np.array_equal(hosts.on_host(vectors), carry_of(loaded).solution.bands.vectors),
    "refusal": refusal,
    "energy": float(jlapw.run(*inputs, initial=loaded, progress=False).free_energy),
}
print("RESULT", json.dumps(outcome))
