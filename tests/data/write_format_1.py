"""Wrote format-1-*.h5 and format-1.json with commit 4c33f27. It documents them: they are never written again."""

import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jlapw
from jlapw.io.storage import FORMAT_VERSION

assert FORMAT_VERSION == 1
HERE = Path(__file__).parent
TINY = {"precision": "fast", "rkmax": 3.5, "lmax_apw": 3, "lmax_potential": 2, "gmax_potential": 6.0}
PAIR = TINY | {"symmetry": False, "rmt": {"Li": 1.8, "H": 1.4}}
MODEL = jlapw.Model("lda", smearing=jlapw.FermiDirac(0.01))
CELL = 3.85 * (1 - np.eye(3)) + [[0.05, 0, -0.1], [0, 0.1, 0], [0.04, 0, 0]]
HYDRIDE = jlapw.Crystal(CELL, [[0, 0, 0], [3.75, 3.95, 3.9]], ["Li", "H"])
figures = {}


class Scaled(eqx.Module):
    factor: jax.Array

    def __call__(self, density, sigma):
        return self.factor * jlapw.LDA()(density, sigma)


def record(name, **values):
    figures[name] = {key: np.asarray(value).tolist() for key, value in values.items()}
    (HERE / "format-1.json").write_text(json.dumps(figures, indent=1) + "\n")


def store(name, state, xc=None):
    jlapw.save(HERE / f"format-1-{name}.h5", state)
    state = jlapw.load(HERE / f"format-1-{name}.h5", xc=xc)
    further = jlapw.scf_step(state)
    values = {"energy": state.energies.total, "moment": state.moment, "next_energy": further.energies.total}
    values |= {"next_residual": further.residual, "arithmetic": state.basis.arithmetic}
    if state.converged:
        values["forces"], values["stress"] = jlapw.forces(state), jlapw.stress(state)
    else:
        while not further.converged:
            further = jlapw.scf_step(further)
        values |= {"final_energy": further.free_energy, "final_iterations": further.iterations}
    record(name, **values)


basis = jlapw.Basis.build(HYDRIDE, kpts=(2, 1, 1), **PAIR)
store("standing", jlapw.run(HYDRIDE, MODEL, basis))
store("unconverged", jlapw.scf_step(jlapw.scf_step(jlapw.initial_state(HYDRIDE, MODEL, basis))))

path, keywords = HERE / "format-1-relaxation.h5", PAIR | {"kpts": (2, 1, 1)}
jlapw.save(path, jlapw.relax(HYDRIDE, MODEL, max_steps=2, force_tolerance=1e-6, **keywords))
resumed = jlapw.relax(jlapw.load(path), MODEL, max_steps=4, force_tolerance=1e-6, **keywords)
record("relaxation", energies=resumed.energies, positions=resumed.crystal.positions, forces=resumed.forces)

store("complex", jlapw.run(HYDRIDE, MODEL, jlapw.Basis.build(HYDRIDE, kpts=(3, 1, 1), **PAIR)))

# A centre of inversion that lies off the origin and swaps the atoms.
dimer = jlapw.Crystal(np.diag([4.5, 4.5, 8.0]), [[0.3, 0.2, 0.5], [0.3, 0.2, 4.0]], ["N", "N"], [3, 3])
model = jlapw.Model("pbe", "none", jlapw.Gaussian(0.01), spin=True)
keywords = TINY | {"kpts": (3, 1, 1), "rmt": {"N": 1.6}, "rkmax": 4.5}
store("spin", jlapw.run(dimer, model, jlapw.Basis.build(dimer, **keywords)))

own = Scaled(jax.numpy.array(1.05))
store("functional", jlapw.run(HYDRIDE, jlapw.Model(own, smearing=MODEL.smearing), basis), own)
