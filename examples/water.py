"""A water molecule in a box, relaxed by ASE's BFGS through the jlapw calculator.

The box is small, so that it runs in a minute or two.
"""

from ase.build import molecule
from ase.optimize import BFGS

import jlapw

water = molecule("H2O")
water.set_cell([3.8, 4.8, 4.2])
water.center()
water.calc = jlapw.JLAPW(xc="lda", kpts=(1, 1, 1), precision="fast", clearance=0.05)
assert BFGS(water).run(fmax=0.05, steps=20)
print(f"O-H {water.get_distance(0, 1):.3f} angstrom, H-O-H {water.get_angle(1, 0, 2):.1f} degrees")
