"""All-electron, full-potential LAPW density-functional theory in JAX.

The names exported here are the public interface. Submodules are internal and may change.
Importing jlapw turns on JAX's double precision.
"""

import jax

from jlapw.basis.basis import Basis
from jlapw.cycle.driver import run
from jlapw.cycle.solver import Anderson, Solver
from jlapw.cycle.start import initial_state
from jlapw.cycle.state import State
from jlapw.cycle.step import scf_step
from jlapw.derivatives.differentiable import energy, forces, scf, stress
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import Dense
from jlapw.eigen.lanczos import Lanczos
from jlapw.properties.eos import equation_of_state
from jlapw.system.crystal import Crystal
from jlapw.system.model import FermiDirac, Gaussian, Model
from jlapw.system.status import CalculationError, Status
from jlapw.xc.functionals import LDA, PBE

jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__all__ = [
    "LDA",
    "PBE",
    "Anderson",
    "Basis",
    "CalculationError",
    "Crystal",
    "Davidson",
    "Dense",
    "FermiDirac",
    "Gaussian",
    "Lanczos",
    "Model",
    "Solver",
    "State",
    "Status",
    "energy",
    "equation_of_state",
    "forces",
    "initial_state",
    "run",
    "scf",
    "scf_step",
    "stress",
]
