"""All-electron, full-potential LAPW density-functional theory in JAX.

The names exported here are the public interface. Submodules are internal and may change. Each name is imported
when it is first used. Importing jlapw turns on JAX's double precision.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jlapw.jax_settings import enable_double_precision, is_the_command
from jlapw.version import VERSION

if TYPE_CHECKING:
    from jlapw.basis.basis import Basis
    from jlapw.cycle.driver import run
    from jlapw.cycle.solver import Anderson, Solver
    from jlapw.cycle.start import initial_state
    from jlapw.cycle.state import State
    from jlapw.cycle.step import scf_step
    from jlapw.derivatives.differentiable import energy, forces, scf, stress, torque
    from jlapw.eigen.davidson import Davidson
    from jlapw.eigen.dense import Dense
    from jlapw.eigen.lanczos import Lanczos
    from jlapw.io.boltztrap import write_boltztrap
    from jlapw.io.bxsf import write_fermi_surface
    from jlapw.io.plots import plot
    from jlapw.io.readers.structures import read_structure
    from jlapw.io.storage import load, save
    from jlapw.io.volumetric import write_grid
    from jlapw.io.wannier90 import write_wannier90
    from jlapw.properties.bands.band_structure import band_gap, band_structure, parities
    from jlapw.properties.bands.dos import density_of_states
    from jlapw.properties.bands.optics import dielectric_function
    from jlapw.properties.core_spectra.core_spectrum import core_spectrum
    from jlapw.properties.fields.real_space import density_at, grid_points, potential_at
    from jlapw.properties.fields.slab import dipole_moment, work_function, work_functions
    from jlapw.properties.lattice.dielectric import born_charges, dielectric_tensor
    from jlapw.properties.lattice.relaxed import Relaxation
    from jlapw.properties.nuclei.hyperfine import contact_densities, hyperfine_fields
    from jlapw.properties.nuclei.nuclear_sites import core_levels, field_gradients
    from jlapw.properties.topology.berry_phase import polarisation
    from jlapw.properties.topology.wilson_loops import wilson_loops, z2_indices
    from jlapw.system.core_hole import CoreHole
    from jlapw.system.crystal import Crystal
    from jlapw.system.hubbard import Hubbard
    from jlapw.system.model import FermiDirac, Gaussian, Model
    from jlapw.system.status import CalculationError, Status
    from jlapw.system.term import Term
    from jlapw.workflows.calculator import JLAPW
    from jlapw.workflows.convergence import converge
    from jlapw.workflows.core_holes.binding_energy import binding_energy
    from jlapw.workflows.geometry.eos import equation_of_state
    from jlapw.workflows.geometry.relaxation import relax
    from jlapw.workflows.magnetism.anisotropy import magnetic_anisotropy
    from jlapw.workflows.magnetism.orbital_order import order_orbitals
    from jlapw.workflows.vibrations.hessians import elastic_constants, phonons
    from jlapw.workflows.vibrations.phonon_dispersion import phonon_dispersion
    from jlapw.xc.functionals import LDA, PBE
    from jlapw.xc.hybrid import Hybrid

if not is_the_command():
    enable_double_precision()

__version__ = VERSION

__all__ = [
    "Anderson",
    "Basis",
    "CalculationError",
    "CoreHole",
    "Crystal",
    "Davidson",
    "Dense",
    "FermiDirac",
    "Gaussian",
    "Hubbard",
    "Hybrid",
    "JLAPW",
    "LDA",
    "Lanczos",
    "Model",
    "PBE",
    "Relaxation",
    "Solver",
    "State",
    "Status",
    "Term",
    "band_gap",
    "band_structure",
    "binding_energy",
    "born_charges",
    "contact_densities",
    "converge",
    "core_levels",
    "core_spectrum",
    "density_at",
    "density_of_states",
    "dielectric_function",
    "dielectric_tensor",
    "dipole_moment",
    "elastic_constants",
    "energy",
    "equation_of_state",
    "field_gradients",
    "forces",
    "grid_points",
    "hyperfine_fields",
    "initial_state",
    "load",
    "magnetic_anisotropy",
    "order_orbitals",
    "parities",
    "phonon_dispersion",
    "phonons",
    "plot",
    "polarisation",
    "potential_at",
    "read_structure",
    "relax",
    "run",
    "save",
    "scf",
    "scf_step",
    "stress",
    "torque",
    "wilson_loops",
    "work_function",
    "work_functions",
    "write_boltztrap",
    "write_fermi_surface",
    "write_grid",
    "write_wannier90",
    "z2_indices",
]

_HOMES = {
    "basis.basis": "Basis",
    "cycle.driver": "run",
    "cycle.solver": "Anderson Solver",
    "cycle.start": "initial_state",
    "cycle.state": "State",
    "cycle.step": "scf_step",
    "derivatives.differentiable": "energy forces scf stress torque",
    "system.hubbard": "Hubbard",
    "eigen.davidson": "Davidson",
    "eigen.dense": "Dense",
    "eigen.lanczos": "Lanczos",
    "workflows.calculator": "JLAPW",
    "workflows.magnetism.orbital_order": "order_orbitals",
    "io.boltztrap": "write_boltztrap",
    "io.bxsf": "write_fermi_surface",
    "io.wannier90": "write_wannier90",
    "properties.topology.berry_phase": "polarisation",
    "properties.topology.wilson_loops": "wilson_loops z2_indices",
    "io.plots": "plot",
    "io.readers.structures": "read_structure",
    "io.storage": "load save",
    "io.volumetric": "write_grid",
    "properties.bands.band_structure": "band_gap band_structure parities",
    "properties.bands.dos": "density_of_states",
    "workflows.convergence": "converge",
    "workflows.geometry.eos": "equation_of_state",
    "properties.nuclei.nuclear_sites": "core_levels field_gradients",
    "properties.fields.real_space": "density_at grid_points potential_at",
    "properties.lattice.dielectric": "born_charges dielectric_tensor",
    "properties.bands.optics": "dielectric_function",
    "properties.nuclei.hyperfine": "contact_densities hyperfine_fields",
    "properties.fields.slab": "dipole_moment work_function work_functions",
    "workflows.magnetism.anisotropy": "magnetic_anisotropy",
    "workflows.vibrations.phonon_dispersion": "phonon_dispersion",
    "properties.lattice.relaxed": "Relaxation",
    "workflows.geometry.relaxation": "relax",
    "workflows.vibrations.hessians": "elastic_constants phonons",
    "system.core_hole": "CoreHole",
    "properties.core_spectra.core_spectrum": "core_spectrum",
    "workflows.core_holes.binding_energy": "binding_energy",
    "system.crystal": "Crystal",
    "system.model": "FermiDirac Gaussian Model",
    "system.status": "CalculationError Status",
    "system.term": "Term",
    "xc.functionals": "LDA PBE",
    "xc.hybrid": "Hybrid",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            enable_double_precision()
            globals()[name] = getattr(import_module(f"jlapw.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jlapw' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
