"""Whole Python scripts in a new process, with an empty cache and then again: the loops of a researcher."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
README = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
TRAINING = (ROOT / "examples" / "train_functional.py").read_text()
SCRIPTS = {
    "the README's example": README,
    "one gradient of a gap by a functional": TRAINING.split("xc, optimiser =")[0]
    + "print(jax.grad(loss, has_aux=True)(ScaledLDA(jnp.zeros(2)), None)[0].weights)",
    "jit(scf) and jit(grad(energy))": README.replace("jlapw.scf", "jax.jit(jlapw.scf)").replace(
        "jax.grad(jlapw.energy, (0, 1))", "jax.jit(jax.grad(jlapw.energy, (0, 1)))"
    ),
}

if __name__ == "__main__":
    for name, code in SCRIPTS.items():
        with tempfile.TemporaryDirectory() as cache:
            # JAX keeps the programs of a caller's own jit only if it is given a folder.
            variable, times = "JAX_COMPILATION_CACHE_DIR" if "jit" in name else "XDG_CACHE_HOME", []
            for _ in range(2):
                start = time.perf_counter()
                subprocess.check_output([sys.executable, "-c", code], env=os.environ | {variable: cache})
                times.append(time.perf_counter() - start)
        print(f"{name}: first {times[0]:.1f} s, again {times[1]:.1f} s", flush=True)
