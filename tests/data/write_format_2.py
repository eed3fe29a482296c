"""Wrote the format-2-*.h5 named below, with the core of commit ddcfb8e. They are never written again.
Release ed7304f wrote format-2-fixed.h5.

They pin the layout of spinors, terms and charge. None is converged, so their numbers are no reference.
"""

import sys
from pathlib import Path

import numpy as np

import jlapw

HERE = Path(__file__).parent
TINY = {"precision": "fast", "rkmax": 3.0, "lmax_apw": 3, "lmax_potential": 1, "gmax_potential": 5.0}


def free():
    """Non-collinear moments, with complex occupations to start from."""
    positions, moments = [[0, 0, 0], [0, 0, 3.0]], [[0.6, 0, 0.3], [0, 0.7, 0.2]]
    crystal = jlapw.Crystal(np.diag([4.0, 4.2, 6.5]), positions, ["H", "H"], moments)
    start = np.array([[[0.4, 0.2], [0.2, 0.2]], [[0.35, -0.2j], [0.2j, 0.25]]])
    model = jlapw.Model("lda", spin=True, hubbard={"H": jlapw.Hubbard("s", 0.1, occupations=start)})
    return crystal, model, {"rmt": {"H": 1.4}, "symmetry": False, "kpts": (2, 1, 1)}, 1


def axial():
    """Spin-orbit coupling with a magnetic group, a meta-GGA, and U on one of two elements."""
    crystal = jlapw.Crystal(4.5 * np.eye(3), [[0, 0, 0], [2.25] * 3], ["H", "He"], [1, 0])
    hubbard = {"H": jlapw.Hubbard("p", 0.1, 0.02)}
    model = jlapw.Model("r2scan", "spin-orbit", spin=True, axis=(1, 1, 0), hubbard=hubbard)
    return crystal, model, {"rmt": {"H": 1.4, "He": 1.4}}, 1


def unpolarised():
    """A shell that is both semicore and p1/2."""
    crystal = jlapw.Crystal(3.6 * (1 - np.eye(3)), [[0, 0, 0]], ["Ga"])
    keywords = {"rmt": {"Ga": 2.3}, "valence": {"Ga": ["3p", "3d", "4s", "4p"]}, "rkmax": 4.0}
    return crystal, jlapw.Model("lda", "spin-orbit"), keywords, 0


def slab():
    crystal = jlapw.Crystal(np.diag([3.5, 3.5, 11.0]), [[0, 0, 0]], ["He"])
    model = jlapw.Model("mbj", dipole_correction=True, electric_field=0.002)
    return crystal, model, {"rmt": {"He": 1.5}}, 0


def ion():
    crystal = jlapw.Crystal(4.5 * np.eye(3), [[0, 0, 0]], ["He"], [0.5], charge=0.5)
    hubbard = {"He": jlapw.Hubbard("s", 0.1, occupations=[[[[0.9]], [[0.4]]]])}
    return crystal, jlapw.Model("scan", spin=True, hubbard=hubbard), {"rmt": {"He": 1.5}}, 0


def state_of(kind):
    crystal, model, keywords, steps = kind()
    basis = jlapw.Basis.build(crystal, model=model, **{"kpts": (1, 1, 1)} | TINY | keywords)
    state = jlapw.initial_state(crystal, model, basis)
    return jlapw.scf_step(state) if steps else state


def fixed():
    """One force call of a relaxation with U, whose first atom is fixed."""
    crystal = jlapw.Crystal(np.diag([4.0, 4.2, 6.5]), [[0, 0, 0], [0, 0, 3.0]], ["H", "H"])
    model = jlapw.Model("lda", hubbard={"H": jlapw.Hubbard("s", 0.1)})
    return jlapw.relax(crystal, model, fixed=[0], max_steps=1, kpts=(1, 1, 1), rmt={"H": 1.3}, **TINY)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        jlapw.save(HERE / f"format-2-{name}.h5", fixed() if name == "fixed" else state_of(globals()[name]))
