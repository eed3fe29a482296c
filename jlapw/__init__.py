"""All-electron, full-potential LAPW density-functional theory in JAX.

The names exported here are the public interface. Submodules are internal and may change. Each name is imported
when it is first used. Importing jlapw turns on JAX's double precision.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jlapw.jax_settings import enable_double_precision, is_the_command
from jlapw.version import VERSION

# The one list of public names. `x as x` exports x for a type checker, and `_homes` reads the same lines.
if TYPE_CHECKING:
    from jlapw.basis.basis import Basis as Basis
    from jlapw.cycle.driver import run as run
    from jlapw.cycle.solver import Anderson as Anderson
    from jlapw.cycle.solver import Solver as Solver
    from jlapw.cycle.start import initial_state as initial_state
    from jlapw.cycle.state import State as State
    from jlapw.cycle.step import scf_step as scf_step
    from jlapw.derivatives.differentiable import energy as energy
    from jlapw.derivatives.differentiable import forces as forces
    from jlapw.derivatives.differentiable import scf as scf
    from jlapw.derivatives.differentiable import stress as stress
    from jlapw.derivatives.differentiable import torque as torque
    from jlapw.eigen.davidson import Davidson as Davidson
    from jlapw.eigen.dense import Dense as Dense
    from jlapw.eigen.lanczos import Lanczos as Lanczos
    from jlapw.io.boltztrap import write_boltztrap as write_boltztrap
    from jlapw.io.bxsf import write_fermi_surface as write_fermi_surface
    from jlapw.io.plots import plot as plot
    from jlapw.io.readers.structures import read_structure as read_structure
    from jlapw.io.storage import load as load
    from jlapw.io.storage import save as save
    from jlapw.io.volumetric import write_grid as write_grid
    from jlapw.io.wannier90 import write_wannier90 as write_wannier90
    from jlapw.properties.bands.band_edges import band_edges as band_edges
    from jlapw.properties.bands.band_energies import band_energies as band_energies
    from jlapw.properties.bands.band_energies import effective_mass as effective_mass
    from jlapw.properties.bands.band_structure import band_gap as band_gap
    from jlapw.properties.bands.band_structure import band_structure as band_structure
    from jlapw.properties.bands.band_structure import parities as parities
    from jlapw.properties.bands.dos import density_of_states as density_of_states
    from jlapw.properties.bands.optics import dielectric_function as dielectric_function
    from jlapw.properties.core_spectra.core_spectrum import core_spectrum as core_spectrum
    from jlapw.properties.fields.real_space import density_at as density_at
    from jlapw.properties.fields.real_space import grid_points as grid_points
    from jlapw.properties.fields.real_space import potential_at as potential_at
    from jlapw.properties.fields.slab import dipole_moment as dipole_moment
    from jlapw.properties.fields.slab import work_function as work_function
    from jlapw.properties.fields.slab import work_functions as work_functions
    from jlapw.properties.lattice.dielectric import born_charges as born_charges
    from jlapw.properties.lattice.dielectric import dielectric_tensor as dielectric_tensor
    from jlapw.properties.lattice.relaxed import Relaxation as Relaxation
    from jlapw.properties.nuclei.hyperfine import contact_densities as contact_densities
    from jlapw.properties.nuclei.hyperfine import hyperfine_fields as hyperfine_fields
    from jlapw.properties.nuclei.nuclear_sites import core_levels as core_levels
    from jlapw.properties.nuclei.nuclear_sites import field_gradients as field_gradients
    from jlapw.properties.topology.berry_phase import polarisation as polarisation
    from jlapw.properties.topology.wilson_loops import wilson_loops as wilson_loops
    from jlapw.properties.topology.wilson_loops import z2_indices as z2_indices
    from jlapw.system.core_hole import CoreHole as CoreHole
    from jlapw.system.crystal import Crystal as Crystal
    from jlapw.system.hubbard import Hubbard as Hubbard
    from jlapw.system.model import FermiDirac as FermiDirac
    from jlapw.system.model import Gaussian as Gaussian
    from jlapw.system.model import Model as Model
    from jlapw.system.status import CalculationError as CalculationError
    from jlapw.system.status import Status as Status
    from jlapw.system.term import Term as Term
    from jlapw.workflows.calculator import JLAPW as JLAPW
    from jlapw.workflows.convergence import converge as converge
    from jlapw.workflows.core_holes.binding_energy import binding_energy as binding_energy
    from jlapw.workflows.geometry.eos import equation_of_state as equation_of_state
    from jlapw.workflows.geometry.equilibrium import equilibrium as equilibrium
    from jlapw.workflows.geometry.relaxation import relax as relax
    from jlapw.workflows.magnetism.anisotropy import magnetic_anisotropy as magnetic_anisotropy
    from jlapw.workflows.magnetism.orbital_order import order_orbitals as order_orbitals
    from jlapw.workflows.vibrations.hessians import elastic_constants as elastic_constants
    from jlapw.workflows.vibrations.hessians import phonons as phonons
    from jlapw.workflows.vibrations.hessians import piezoelectric_tensor as piezoelectric_tensor
    from jlapw.workflows.vibrations.phonon_dispersion import phonon_dispersion as phonon_dispersion
    from jlapw.xc.functionals import LDA as LDA
    from jlapw.xc.functionals import PBE as PBE
    from jlapw.xc.hybrid import Hybrid as Hybrid

if not is_the_command():
    enable_double_precision()

__version__ = VERSION


def _homes() -> dict[str, str]:
    """The module of each public name."""
    source = ast.parse(Path(__file__).read_bytes())
    imports = (node for node in ast.walk(source) if isinstance(node, ast.ImportFrom))
    return {alias.name: str(node.module) for node in imports for alias in node.names if alias.asname}


_HOMES = _homes()
if not TYPE_CHECKING:  # a type checker would take a computed list for an empty one
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jlapw' has no attribute {name!r}")
    enable_double_precision()
    globals()[name] = getattr(import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]
