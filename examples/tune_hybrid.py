"""Find by Newton's method the fraction of exact exchange that gives lithium hydride its measured gap."""

import jax
from ase.build import bulk
from ase.units import Hartree

import jlapw

crystal = jlapw.Crystal.from_ase(bulk("LiH", "rocksalt", a=4.08))
basis = jlapw.Basis.build(crystal, model=jlapw.Model("hse06"), kpts=(2, 2, 2), precision="fast")
WANTED = 4.99  # eV; a real study needs a finer mesh


def gap(fraction, last):
    state = jlapw.scf(crystal, jlapw.Model(jlapw.Hybrid(fraction)), basis, initial=last)
    return jlapw.band_gap(state) * Hartree, state


fraction, state = 0.25, None
for _ in range(3):
    (value, state), slope = jax.value_and_grad(gap, has_aux=True)(fraction, state)
    print(f"fraction {fraction:.4f}  gap {value:.4f} eV  slope {slope:.3f} eV")
    fraction += float((WANTED - value) / slope)
assert abs(value - WANTED) < 0.002
