"""The commands for bands beyond the mesh and for the response to a field: `bands`, `dos`, `optics`, `dielectric`."""

from contextlib import suppress

import numpy as np
from ase.units import Hartree

import jlapw
from jlapw.cli.foresight import require_empty_band, require_insulator, require_room_for_bands, solvable_mesh
from jlapw.cli.job import Job
from jlapw.cli.options import Options
from jlapw.cli.results import Results, state_results
from jlapw.io.band_characters import character_masks
from jlapw.io.optics_plot import OpticalSpectrum
from jlapw.properties.bands.band_structure import band_path
from jlapw.properties.bands.dos import WIDTHS
from jlapw.properties.bands.metal import is_metal
from jlapw.terms.catalogue import require


def _edge_results(state: jlapw.State) -> Results:
    """An edge of degenerate bands has no tensor of masses."""
    edges = jlapw.band_edges(state)
    results: Results = {"true_gap_ev": float(edges.gap) * Hartree}
    for name in "valence", "conduction":
        point, energy, (spin, band) = (
            np.asarray(getattr(edges, f"{name}_{x}")) for x in ("point", "energy", "band")
        )
        edge = {"point": point, "energy_ev": float(energy) * Hartree, "spin": int(spin), "band": int(band)}
        with suppress(ValueError):
            edge["masses"] = np.linalg.eigvalsh(jlapw.effective_mass(state, point, band, spin))
        results[f"{name}_edge"] = edge
    return results


def bands(options: Options) -> None:
    job = Job(options)
    band_path(job.crystal, options["path"], options["points"])  # a bad path is refused before the run
    character_masks(options["character"], job.crystal.symbols)
    characters = options["character"] or options["characters"]
    spin = options["spin_component"]
    if characters and spin:
        raise ValueError("Both --characters and --spin-component colour the bands: give one of them.")
    if spin and job.spinors == "none":
        raise ValueError("--spin-component is for spinors: add spin-orbit coupling, or leave it out.")
    if options["edges"]:
        require(job.model, "velocity", "a search for the band edges")
    require_room_for_bands(job, options["points"])
    state = job.ground_state().check()
    with job.working("solving along the path"):
        result = jlapw.band_structure(state, options["path"], options["points"])
        gap = float(jlapw.band_gap(state, result))
        metal = not gap or is_metal(state)  # bands may cross away from the path too
    job.draw(result, characters=characters, spin=spin)
    summary = {"path": result.path.path, "gap_ev": 0.0 if metal else gap * Hartree, "metal": metal}
    if options["edges"] and not metal:
        with job.working("searching the zone"):
            summary |= _edge_results(state)
    tables = {"kpoints": result.path.kpts, "bands_ev": result.energies * Hartree}
    if characters:
        tables |= {"symbols": job.crystal.symbols, "characters": result.characters}
    if spin:
        tables["spins"] = result.spins
    job.finish(state_results(state) | summary, tables)


def dos(options: Options) -> None:
    job = Job(options)
    width = options["width_ev"] / Hartree
    if not WIDTHS[0] <= width <= WIDTHS[1]:
        low, high = np.array(WIDTHS) * Hartree
        raise ValueError(f"--width-ev is {options['width_ev']:g}: give from {low:.1e} to {high:.0f}.")
    mesh = solvable_mesh(job, options["dos_kpts"])
    state = job.ground_state().check()
    with job.working("solving on the mesh"):
        result = jlapw.density_of_states(state, mesh, width, method=options["method"])
    job.draw(result)
    at_fermi = float(np.interp(result.fermi_energy, result.energies, result.total.sum(axis=0))) / Hartree
    tables = {
        "energies_ev": result.energies * Hartree,
        "dos_per_ev": result.total / Hartree,
        "projected_dos_per_ev": result.projected / Hartree,
    }
    if result.spins is not None:
        tables["spin_dos_per_ev"] = result.spins / Hartree
    summary = {"dos_fermi_energy_ev": result.fermi_energy * Hartree, "dos_at_fermi_per_ev": at_fermi}
    job.finish(state_results(state) | summary, tables)


def optics(options: Options) -> None:
    job = Job(options)
    require(job.model, "local potential", "the dielectric function")
    mesh = solvable_mesh(job, options["optics_kpts"])
    require_empty_band(job, options["optics_bands"], "--optics-bands")
    # Zero is left out: a metal's response diverges there.
    energies = np.linspace(0, options["max_energy_ev"], options["points"] + 1)[1:]
    state = job.ground_state().check()
    photons = energies / Hartree
    width = options["width_ev"] / Hartree
    with job.working("solving on the mesh"):
        tensor = jlapw.dielectric_function(state, photons, mesh, width, options["optics_bands"])
    job.draw(OpticalSpectrum(photons, tensor))
    absorption = np.trace(tensor.imag, axis1=1, axis2=2) / 3
    summary = {
        "metal": is_metal(state),
        "optics_kpts": tuple(mesh),
        "lowest_energy_ev": float(energies[0]),
        "epsilon_real_at_lowest_energy": tensor[0].real,
        "largest_epsilon_imag": float(absorption.max()),
        "largest_epsilon_imag_at_ev": float(energies[absorption.argmax()]),
    }
    tables = {"energies_ev": energies, "epsilon_real": tensor.real, "epsilon_imag": tensor.imag}
    job.finish(state_results(state) | summary, tables)


def dielectric(options: Options) -> None:
    """The response of an insulator to a static field."""
    job = Job(options)
    require(job.model, "energy")  # Born charges are changes of forces
    require(job.model, "local potential", "Born charges and the dielectric tensor")
    require_insulator(job, "Born charges or dielectric tensor", "Use `jlapw optics`, which has a Drude term.")
    state = job.ground_state().check()
    with job.working("solving for the response to a field"):
        charges = np.asarray(jlapw.born_charges(state, progress=job.say))
        tensor = np.asarray(jlapw.dielectric_tensor(state, progress=job.say))
    results = {"dielectric_tensor": tensor, "born_charges": charges, "born_charge_sum": charges.sum(axis=0)}
    job.finish(state_results(state) | results)
