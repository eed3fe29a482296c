"""The functionals that have a name."""

from typing import Any

import equinox as eqx

from jlapw.xc.becke_johnson import MBJ
from jlapw.xc.functionals import LDA, PBE, VWN
from jlapw.xc.hybrid import Hybrid
from jlapw.xc.scan import R2SCAN, SCAN

KINDS: dict[str, Any] = {"lda": LDA, "vwn": VWN, "pbe": PBE, "scan": SCAN, "r2scan": R2SCAN, "mbj": MBJ}
KINDS["hybrid"] = Hybrid


def functional(name: str) -> eqx.Module:
    """The functional of that name, in any case. Raises ValueError for an unknown one.

    PBEsol is Perdew et al., Phys. Rev. Lett. 100, 136406 (2008); HSE06, Krukau et al., J. Chem. Phys. 125, 224106
    (2006); PBE0, Adamo and Barone, J. Chem. Phys. 110, 6158 (1999).
    """
    known: dict[str, Any] = {name: kind for name, kind in KINDS.items() if kind is not Hybrid} | {
        "pbesol": lambda: PBE(mu=10 / 81, beta=0.046),
        "hse06": Hybrid,
        "pbe0": lambda: Hybrid(screening=0),
        "hf": lambda: Hybrid(1, 0, correlation=False),
    }
    if name.lower() not in known:
        raise ValueError(f"Unknown functional {name!r}. Use one of {', '.join(known)}, or an Equinox module.")
    return known[name.lower()]()
