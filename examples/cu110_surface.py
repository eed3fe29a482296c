"""The surface relaxation of a five-layer Cu(110) slab. The outer spacing contracts.

The mesh and the precision are coarse, so that it runs in a minute or two.
"""

import numpy as np
from ase.build import fcc110
from ase.units import Hartree

import jlapw

slab = fcc110("Cu", size=(1, 1, 5), a=3.52, vacuum=4.0)
model = jlapw.Model(xc="lda", smearing=jlapw.FermiDirac(0.01))
result = jlapw.relax(
    jlapw.Crystal.from_ase(slab),
    model,
    fixed=[2],
    force_tolerance=1e-3,
    kpts=(4, 6, 1),
    kshift=(0.5, 0.5, 0),
    precision="fast",
    progress=True,
)
assert result.converged
change = np.diff(result.crystal.to_ase().positions[:, 2]) / np.diff(slab.positions[:, 2]) - 1
print(f"first spacing {change[0]:+.1%}, second {change[1]:+.1%}")
print(f"work function {jlapw.work_function(result.state) * Hartree:.2f} eV")
