"""Train a functional on the measured lattice constants and true gaps of five solids, and test it on three others."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from ase.build import bulk
from ase.units import Bohr, Hartree

import jlapw

# The measured lattice constant (angstrom) and gap (eV), with zero-point effects left in.
TRAIN = {"Si": (5.431, 1.17), "C": (3.567, 5.48), "AlP": (5.463, 2.5), "MgO": (4.212, 7.8)}
TRAIN["NaF"] = 4.63, 11.5
TEST = {"SiC": (4.358, 2.42), "BN": (3.616, 6.4), "LiF": (4.027, 14.2)}
LATTICES = {"Si": "diamond", "C": "diamond", "AlP": "zincblende", "SiC": "zincblende", "BN": "zincblende"}
TOLERATED = np.tile([0.005, 0.2], len(TRAIN))  # relative errors of the two that count alike


class Learned(eqx.Module):
    """PBE, plus local exchange times w0 + w1 t + w2 t^2, with t = s^2 / (1 + s^2)."""

    weights: jax.Array

    def __call__(self, density, sigma):
        k_fermi = (6 * jnp.pi**2 * density) ** (1 / 3)
        t = sigma[::2] / (sigma[::2] + (2 * k_fermi * density) ** 2)
        exchange = -3 / (4 * jnp.pi) * k_fermi * density
        return jlapw.PBE()(density, sigma) + exchange @ jnp.polyval(self.weights[::-1], t)


def errors_of(name, a, gap):
    crystal = jlapw.Crystal.from_ase(bulk(name, LATTICES.get(name, "rocksalt"), a))
    basis = jlapw.Basis.build(crystal, kpts=(4, 4, 4), precision="fast", clearance=0.08)

    def lattice_error(weights):
        relaxed = jlapw.equilibrium(crystal, jlapw.Model(Learned(weights)), basis, cell=True)
        return (4 * relaxed.volume) ** (1 / 3) * Bohr / a - 1

    def gap_error(weights):
        state = jlapw.scf(crystal, jlapw.Model(Learned(weights)), basis)
        return jlapw.band_edges(state).gap * Hartree / gap - 1

    return lattice_error, gap_error


train, test = ([errors_of(name, *data) for name, data in solids.items()] for solids in (TRAIN, TEST))
weights = jnp.zeros(3)
for _ in range(3):  # Gauss-Newton, with damping; the first step compiles for minutes
    pairs = [jax.value_and_grad(error)(weights) for solid in train for error in solid]
    errors, slopes = (np.array(x).T / TOLERATED for x in zip(*pairs))
    print(f"weights {weights}  loss {errors @ errors:.1f}", flush=True)
    weights -= np.linalg.solve(slopes @ slopes.T + 30 * np.eye(3), slopes @ errors)
for label, solids in ("training", train), ("test", test):
    found = np.array([[[error(w) for error in solid] for solid in solids] for w in (0 * weights, weights)])
    before, after = abs(100 * found).mean(axis=1).round(1)
    print(f"{label}: mean errors of a and of the gap, in percent: {before} with PBE, {after} now")
