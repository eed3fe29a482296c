"""Every public name and command has a test in CI that checks one of its values against something independent.

That is an analytic case, a sum rule, finite differences, a peer's or published number, or a route through other code.
A command may be compared with a function that is so checked, and a file or a plot may be read back. Shapes, keys, exit
codes and messages do not count. Whether an entry meets this is for its author to judge: the tests here only keep the
table complete, and its tests in CI.
"""

import ast
import inspect
import re
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

import jlapw
from jlapw.cli.commands import commands

CHECKS = {
    "Anderson": (
        "test_ground_state.py::test_every_solver_gives_the_same_state",
        "one fixed point with and without screening",
    ),
    "Basis": (
        "test_basis.py::test_silicon_has_the_known_irreducible_mesh",
        "the known weights of the fcc mesh",
    ),
    "CalculationError": (
        "test_ground_state.py::test_a_bad_crystal_is_flagged_and_has_no_energy",
        "the flag of each planted fault",
    ),
    "CoreHole": ("test_core_holes.py::test_janaks_theorem", "Janak's theorem, by finite differences"),
    "Crystal": (
        "test_operators.py::test_point_charges_in_a_uniform_gas_have_the_madelung_energy",
        "the bcc Wigner lattice",
    ),
    "Davidson": ("test_eigensolvers.py::test_lowest_pairs_of_a_degenerate_pencil", "given levels"),
    "Dense": ("test_eigensolvers.py::test_lowest_pairs_of_a_degenerate_pencil", "given levels"),
    "FermiDirac": (
        "test_operators.py::test_smearing_conserves_electrons_and_its_entropy_fits_its_occupation",
        "dS/dx = x df/dx, and the electron count",
    ),
    "Gaussian": (
        "test_operators.py::test_smearing_conserves_electrons_and_its_entropy_fits_its_occupation",
        "dS/dx = x df/dx, and the electron count",
    ),
    "Hubbard": ("test_terms.py::test_nickel_oxide_has_elks_gap", "Elk"),
    "Hybrid": (
        "test_hybrids.py::test_forces_stress_and_parameters_are_slopes_of_the_energy",
        "finite differences",
    ),
    "JLAPW": (
        "test_workflows.py::test_the_calculators_stress_is_the_slope_of_its_energy",
        "finite differences",
    ),
    "LDA": ("test_xc.py::test_energy_and_potential_agree_with_libxc", "libxc"),
    "Lanczos": ("test_eigensolvers.py::test_lowest_pairs_of_a_degenerate_pencil", "given levels"),
    "Model": ("test_ground_state.py::test_helium_in_a_box_is_the_free_atom", "the radial solver"),
    "PBE": ("test_xc.py::test_energy_and_potential_agree_with_libxc", "libxc"),
    "Relaxation": ("test_forces.py::test_ase_and_relax_find_the_same_cell", "ASE's optimiser"),
    "Solver": (
        "test_ground_state.py::test_every_solver_gives_the_same_state",
        "one state by different algorithms",
    ),
    "State": ("test_ground_state.py::test_silicon_agrees_with_elk", "Elk"),
    "Status": (
        "test_ground_state.py::test_a_bad_crystal_is_flagged_and_has_no_energy",
        "the flag of each planted fault",
    ),
    "Term": ("test_term_derivatives.py::test_forces_stress_and_parameters", "finite differences"),
    "band_edges": (
        "test_observables.py::test_the_edges_of_silicon_are_those_of_a_scan",
        "a scan along the valley",
    ),
    "band_energies": (
        "test_observables.py::test_band_energies_are_the_eigenvalues_but_for_the_smooth_cutoff",
        "the cycle's eigenvalues",
    ),
    "band_gap": ("test_terms.py::test_nickel_oxide_has_elks_gap", "Elk"),
    "band_structure": (
        "test_terms.py::test_mbj_opens_silicons_gap_and_has_no_energy",
        "Tran and Blaha's gap",
    ),
    "binding_energy": (
        "test_core_holes.py::test_neon_has_the_binding_energy_of_the_radial_solver",
        "the radial solver",
    ),
    "born_charges": ("test_spectra.py::test_the_born_charge_of_boron_nitride", "exciting"),
    "contact_densities": (
        "test_spectra.py::test_the_contact_density_of_silicon_is_that_of_its_atom",
        "the radial solver",
    ),
    "converge": (
        "test_convergence.py::test_it_chooses_the_first_settings_that_the_next_two_agree_with",
        "a formula in place of the energy",
    ),
    "core_levels": ("test_core_holes.py::test_janaks_theorem", "Janak's theorem, by finite differences"),
    "core_spectrum": (
        "test_held_moments_and_ions.py::test_the_field_moves_no_line",
        "the peak is at a band less the core level",
    ),
    "density_at": (
        "test_properties.py::test_the_potential_obeys_poisson_and_the_field_gradient_is_its_curvature",
        "Poisson's equation",
    ),
    "density_of_states": (
        "test_properties.py::test_the_density_of_states_counts_electrons_and_moment",
        "sum rules",
    ),
    "dielectric_function": ("test_spectra.py::test_silicon_has_elks_absorption_peak", "Elk"),
    "dielectric_tensor": (
        "test_spectra.py::test_the_born_charge_of_boron_nitride",
        "the measured value, and the sum over states",
    ),
    "dipole_moment": ("test_terms.py::test_a_slab_in_a_field", "the slope of the energy in a field"),
    "effective_mass": (
        "test_observables.py::test_the_masses_of_silicon_are_the_known_ones",
        "experiment and VASP",
    ),
    "equilibrium": (
        "test_observables.py::test_the_equilibrium_of_diamond_is_that_of_its_equation_of_state",
        "the minimum of E(V)",
    ),
    "piezoelectric_tensor": (
        "test_elasticity.py::test_the_piezoelectric_tensor_is_the_slope_of_the_polarisation",
        "the polarisation of a sheared crystal",
    ),
    "elastic_constants": (
        "test_response.py::test_force_constants_and_elastic_constants_match_finite_differences",
        "finite differences",
    ),
    "energy": ("test_forces.py::test_forces_agree_with_elk_on_a_reduced_mesh", "its gradient is Elk's force"),
    "equation_of_state": ("test_properties.py::test_the_equation_of_state_of_aluminium", "WIEN2k and FLEUR"),
    "field_gradients": (
        "test_properties.py::test_the_potential_obeys_poisson_and_the_field_gradient_is_its_curvature",
        "finite differences of the potential",
    ),
    "forces": ("test_forces.py::test_forces_and_stress_are_the_slopes_of_the_energy", "finite differences"),
    "grid_points": ("test_command_values.py::test_grid_points", "fractions of the cell"),
    "hyperfine_fields": (
        "test_core_spectra.py::test_the_orbital_and_dipolar_fields_of_one_electron",
        "a hydrogen-like 2p state",
    ),
    "initial_state": (
        "test_restarts.py::test_both_moments_follow_an_equivalent_axis",
        "the spin and orbit of one p electron",
    ),
    "load": ("test_storage.py::test_format_1_opens_and_goes_on", "the file as h5py reads it"),
    "magnetic_anisotropy": (
        "test_anisotropy.py::test_the_anisotropy_is_the_integral_of_the_torque",
        "the torque",
    ),
    "order_orbitals": (
        "test_orbital_order.py::test_the_hole_of_a_fluorine_atom_orders",
        "Dudarev's bound, and a run with no symmetry",
    ),
    "parities": ("test_spinors.py::test_iron_has_elks_spin_and_orbital_moments", "3p is odd and 4s is even"),
    "phonon_dispersion": (
        "test_phonon_dispersion.py::test_silicon_agrees_with_the_curvature_of_its_energy",
        "finite differences of the energy",
    ),
    "phonons": (
        "test_response.py::test_force_constants_and_elastic_constants_match_finite_differences",
        "finite differences",
    ),
    "plot": ("test_fat_bands.py::test_the_area_of_a_marker_is_its_weight", "the markers, read back"),
    "polarisation": (
        "test_berry_phases.py::test_the_born_charge_of_boron_nitride_from_its_polarisation",
        "exciting's Born charge",
    ),
    "potential_at": (
        "test_properties.py::test_the_potential_obeys_poisson_and_the_field_gradient_is_its_curvature",
        "Poisson's equation",
    ),
    "read_structure": (
        "test_structure_files.py::test_silicon_example",
        "the volume and bond of the diamond lattice",
    ),
    "relax": (
        "test_workflows.py::test_a_relaxed_cell_lies_at_the_minimum_of_the_equation_of_state",
        "the minimum of E(V)",
    ),
    "run": ("test_spinors.py::test_iron_has_elks_spin_and_orbital_moments", "Elk"),
    "save": (
        "test_stored_physics.py::test_every_value_comes_back",
        "the file, read back by load and by h5py",
    ),
    "scf": ("test_ground_state.py::test_silicon_agrees_with_elk", "Elk"),
    "scf_step": (
        "test_ground_state.py::test_steps_under_scan_reach_the_same_state",
        "the energy of scf, which is Elk's",
    ),
    "stress": ("test_forces.py::test_forces_and_stress_are_the_slopes_of_the_energy", "finite differences"),
    "torque": ("test_anisotropy.py::test_the_anisotropy_is_the_integral_of_the_torque", "finite differences"),
    "wilson_loops": (
        "test_berry_phases.py::test_the_indices_of_a_band_follow_from_its_parities",
        "the parities",
    ),
    "work_function": (
        "test_properties.py::test_the_work_function_is_measured_from_a_flat_vacuum",
        "the potential at points in the vacuum",
    ),
    "work_functions": ("test_terms.py::test_a_slab_in_a_field", "the potential at points on each side"),
    "write_boltztrap": (
        "test_hand_offs.py::test_boltztraps_files_hold_each_spin_in_rydberg",
        "the files, read back",
    ),
    "write_fermi_surface": (
        "test_hand_offs.py::test_the_fermi_surface_of_iron_holds_its_electrons",
        "the file, read back, and the electron count",
    ),
    "write_grid": ("test_properties.py::test_grid_files_read_back", "the files, read back by ASE"),
    "write_wannier90": ("test_hand_offs.py::test_the_commands", "the file, read back"),
    "z2_indices": (
        "test_berry_phases.py::test_the_indices_of_a_band_follow_from_its_parities",
        "the parities",
    ),
    "jlapw anisotropy": (
        "test_anisotropy.py::test_the_anisotropy_is_the_integral_of_the_torque",
        "the function",
    ),
    "jlapw bands": ("test_command_values.py::test_bands", "the run's levels"),
    "jlapw boltztrap": ("test_hand_offs.py::test_the_commands", "the file, read back"),
    "jlapw check": ("test_command_values.py::test_check_finds_a_wrong_figure", "a planted error"),
    "jlapw converge": (
        "test_convergence.py::test_the_command_fails_and_then_resumes",
        "a formula in place of the energy",
    ),
    "jlapw dielectric": ("test_spectra.py::test_the_born_charge_of_boron_nitride", "the functions"),
    "jlapw dos": ("test_command_values.py::test_dos_counts_the_moment", "the moment"),
    "jlapw eos": ("test_command_values.py::test_eos", "the function"),
    "jlapw fermi-surface": ("test_hand_offs.py::test_the_commands", "the file, read back"),
    "jlapw elastic": (
        "test_elasticity.py::test_the_commands_give_the_slopes_of_stress_and_forces",
        "finite differences",
    ),
    "jlapw frames": ("test_frames.py::test_the_command_labels_skips_resumes_and_shares", "the functions"),
    "jlapw gamma-phonons": (
        "test_elasticity.py::test_the_commands_give_the_slopes_of_stress_and_forces",
        "the function",
    ),
    "jlapw piezoelectric": (
        "test_elasticity.py::test_the_piezoelectric_tensor_is_the_slope_of_the_polarisation",
        "the polarisation of a sheared crystal",
    ),
    "jlapw hyperfine": ("test_command_values.py::test_hyperfine", "the function"),
    "jlapw info": ("test_command_values.py::test_info", "the volume"),
    "jlapw optics": ("test_command_values.py::test_optics_has_elks_peak", "Elk"),
    "jlapw phonons": ("test_phonon_dispersion.py::test_the_command", "the exact frequency of springs"),
    "jlapw polarisation": (
        "test_berry_phases.py::test_silicon_has_no_polarisation_and_iron_is_refused",
        "zero, and the quanta",
    ),
    "jlapw relax": ("test_forces.py::test_ase_and_relax_find_the_same_cell", "ASE's optimiser"),
    "jlapw scf": ("test_command_values.py::test_scf", "the function"),
    "jlapw topology": (
        "test_berry_phases.py::test_the_indices_of_a_band_follow_from_its_parities",
        "the parities",
    ),
    "jlapw wannier": ("test_hand_offs.py::test_the_commands", "the file, read back"),
    "jlapw xas": ("test_core_holes.py::test_xas_of_a_stored_hole_is_its_core_spectrum", "the function"),
    "jlapw xps": ("test_command_values.py::test_xps", "the function"),
}
# Classes that the tests get from a name or a function, and never spell out.
REACHED_BY = {"LDA": "'lda'", "PBE": "'pbe'", "Relaxation": "jlapw.relax", "State": "jlapw.scf"}
PUBLIC = {*jlapw.__all__, *(f"jlapw {name}" for name in commands.commands)}
NOT_IN_CI = {"long", "skip", "skipif", "xfail"}


def location(name):
    return CHECKS[name][0].split(".py::")


def is_left_out(marks):
    """By one of these marks, or by those of each set of its parameters."""
    for mark in marks:
        if mark.name in NOT_IN_CI:
            return True
        if mark.name == "parametrize" and all(is_left_out(getattr(x, "marks", [])) for x in mark.args[1]):
            return True
    return False


@cache
def definitions(module):
    """For each global name of a module of tests/: the module that defines it, and its code without comments."""
    found = {}
    for node in ast.parse(inspect.getsource(import_module(module))).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found[node.name] = module, ast.unparse(node)
        elif isinstance(node, ast.Assign):
            found[ast.unparse(node.targets[0])] = module, ast.unparse(node)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jlapw"):
            found |= {alias.name: (module, f"jlapw.{alias.name}") for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and Path(__file__).with_name(f"{node.module}.py").exists():
            imported = {alias.name for alias in node.names}
            found |= {name: entry for name, entry in definitions(node.module).items() if name in imported}
    return found


def code_behind(module, test):
    """The test, and the fixtures, helpers and constants that it uses, directly or not."""
    used = [definitions(module)[test]]
    for home, code in used:
        known = definitions("conftest") | definitions(home)
        nodes = list(ast.walk(ast.parse(code)))
        words = {x.id for x in nodes if isinstance(x, ast.Name)}
        words |= {x.arg for x in nodes if isinstance(x, ast.arg)}
        used.extend({known[word] for word in words & known.keys()} - set(used))
    return "\n".join(code for _, code in used)


def test_every_public_name_has_a_check():
    missing = sorted(PUBLIC - CHECKS.keys())
    assert not missing, f"Check a value of these in CI, and add the test to CHECKS: {', '.join(missing)}"


def test_every_entry_is_public():
    assert not (CHECKS.keys() | REACHED_BY.keys()) - PUBLIC


@pytest.mark.parametrize("name", CHECKS)
def test_ci_runs_the_check(name):
    file, test = location(name)
    module = import_module(file)
    function = getattr(module, test)
    assert file.startswith("test_") and test.startswith("test_") and inspect.isfunction(function)
    for owner in module, function:
        marks = getattr(owner, "pytestmark", [])
        assert not is_left_out(marks if isinstance(marks, list) else [marks])


@pytest.mark.parametrize("name", CHECKS)
def test_the_check_uses_the_name(name):
    if name.startswith("jlapw "):  # a string that begins with the command
        pattern = rf"""['"](jlapw )?{name.split()[1]}[ '"]"""
    else:
        pattern = re.escape(REACHED_BY.get(name, f"jlapw.{name}")) + r"(?!\w)"
    assert re.search(pattern, code_behind(*location(name))), f"{CHECKS[name][0]} does not use {name}"
