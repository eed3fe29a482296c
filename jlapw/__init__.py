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
from jlapw.io.calculator import JLAPW
from jlapw.io.plots import plot
from jlapw.io.readers.structures import read_structure
from jlapw.io.storage import load, save
from jlapw.io.volumetric import write_grid
from jlapw.properties.band_structure import band_gap, band_structure
from jlapw.properties.dos import density_of_states
from jlapw.properties.eos import equation_of_state
from jlapw.properties.nuclear_sites import core_levels, field_gradients
from jlapw.properties.real_space import density_at, grid_points, potential_at, work_function
from jlapw.properties.relaxation import Relaxation, relax
from jlapw.properties.vibrations import elastic_constants, phonons
from jlapw.system.crystal import Crystal
from jlapw.system.model import FermiDirac, Gaussian, Model
from jlapw.system.status import CalculationError, Status
from jlapw.version import VERSION
from jlapw.xc.functionals import LDA, PBE

jax.config.update("jax_enable_x64", True)

__version__ = VERSION

__all__ = [
    "Anderson",
    "Basis",
    "CalculationError",
    "Crystal",
    "Davidson",
    "Dense",
    "FermiDirac",
    "Gaussian",
    "JLAPW",
    "LDA",
    "Lanczos",
    "Model",
    "PBE",
    "Relaxation",
    "Solver",
    "State",
    "Status",
    "band_gap",
    "band_structure",
    "core_levels",
    "density_at",
    "density_of_states",
    "elastic_constants",
    "energy",
    "equation_of_state",
    "field_gradients",
    "forces",
    "grid_points",
    "initial_state",
    "load",
    "phonons",
    "plot",
    "potential_at",
    "read_structure",
    "relax",
    "run",
    "save",
    "scf",
    "scf_step",
    "stress",
    "work_function",
    "write_grid",
]
