"""The commands `xps` and `xas`."""

from ase.units import Hartree

from jlapw.atom.elements import Shell, configuration
from jlapw.basis.choices import is_inner_shell
from jlapw.basis.settings import checked_mesh
from jlapw.cli.job import Job, has_in_core
from jlapw.cli.options import Options
from jlapw.cli.results import Results
from jlapw.io.core_plot import scale_of, strongest_beam, write_core_plot
from jlapw.properties.core_spectra.core_dipoles import edge_states
from jlapw.properties.core_spectra.core_spectrum import Broadening, CoreSpectrum, core_spectrum
from jlapw.properties.core_spectra.core_transitions import edge_splitting
from jlapw.system.core_hole import CoreHole, checked_atom, parse_level
from jlapw.system.crystal import unknown_key
from jlapw.system.edges import EDGES, edge_name
from jlapw.terms.catalogue import hole_in, require
from jlapw.workflows.core_holes.binding_energy import binding_energies
from jlapw.workflows.core_holes.edge_spectrum import EdgeSpectrum, Reports, Request, edge_spectrum
from jlapw.workflows.core_holes.hole_cells import inequivalent_sites, site_group


def _job(options: Options) -> Job:
    """--spin needs no moments here."""
    return Job(options | {"spin": None} if options["spin"] and options["moments"] is None else options)


def _atoms(job: Job, shell: Shell) -> list[int]:
    """Those of --atom or --element, or else all that have `shell` as an inner one."""
    crystal = job.crystal
    element = job.options["element"]
    if job.options["atom"] and element:
        raise ValueError("Both --atom and --element choose the sites: give one of them.")
    if job.options["atom"]:
        return sorted({checked_atom(atom, crystal) for atom in job.options["atom"]})
    if element:
        names = list(zip(crystal.symbols, crystal.labels))
        if atoms := [atom for atom, own in enumerate(names) if element.lower() in map(str.lower, own)]:
            return atoms
        raise unknown_key(crystal, "--element", element)
    with_shell = {each for each in crystal.symbols if shell in configuration(each)}
    elements = {each for each in with_shell if is_inner_shell(each, shell)}
    if not elements:
        raise ValueError(f"No atom of {crystal.formula} has {shell} as a core level: choose another.")
    return [atom for atom, symbol in enumerate(crystal.symbols) if symbol in elements]


def _keywords(job: Job, atoms: list[int], shell: Shell) -> Options:
    """A stored state's bands are chosen again, and so are its shells if the hole needs others."""
    if not job.stored:
        return job.keywords
    fits = all(has_in_core(job.stored.basis, atom, shell) for atom in atoms)
    dropped = ["bands"] + ["valence", "local_orbitals"] * (not fits)
    kept = {name: value for name, value in job.keywords.items() if name not in dropped}
    return kept | {name: job.options[name] for name in dropped if job.options[name] is not None}


def _site_name(job: Job, atom: int) -> str:
    return f"{atom} {job.crystal.labels[atom]}"


def xps(options: Options) -> None:
    job = _job(options)
    level = parse_level(options["level"])
    if hole_in(job.model) is not None:
        raise ValueError(
            "xps places the core hole itself: choose it with --atom and --level, and give --core-hole none."
        )
    sites = inequivalent_sites(job.crystal, site_group(job.crystal, job.settings), _atoms(job, level.shell))
    atoms = [members[0] for members in sites]
    with job.working("compiling, then iterating for each site"):
        energies = binding_energies(
            job.crystal,
            job.model,
            atoms,
            str(level),
            supercell=options["supercell"],
            spin=options["hole_spin"],
            dielectric=options["dielectric_constant"],
            initial=job.stored,
            announce=job.say,
            **job.series(),
            **_keywords(job, atoms, level.shell),
        )
    results = {
        "formula": job.crystal.formula,
        "converged": True,
        "level": str(level),
        "reference": energies[0].reference,
        "supercell": energies[0].supercell,
        "sites": {
            _site_name(job, members[0]): {
                "atoms": members,
                "binding_energy_ev": energy * Hartree,
                "charge_correction_ev": energy.correction * Hartree,
            }
            for members, energy in zip(sites, energies)
        },
    }
    job.finish(results)


def _of_given_hole(job: Job, hole: CoreHole, broadening: Broadening) -> EdgeSpectrum:
    """The spectrum of the one atom on which the model has its hole."""
    options = job.options
    for name in "element", "atom", "supercell", "hole_electrons", "remove_electron", "save":
        if options[name] or (name == "hole_electrons" and options[name] == 0):
            raise ValueError(
                f"The model has a core hole already, so --{name.replace('_', '-')} has no use: leave it out, or give "
                "--core-hole none."
            )
    names = (name for name, level in EDGES.items() if level == parse_level(hole.level))
    edge = edge_name(options["edge"] or next(names, hole.level))
    require(job.model, "local potential", "a core-level spectrum")
    kpts = checked_mesh(options["xas_kpts"] or job.settings.kpts)
    edge_splitting(edge_states(job.final_basis, hole.atom, EDGES[edge]), EDGES[edge], job.model)
    state = job.ground_state().check()
    with job.working("solving for the transitions"):
        spectrum = core_spectrum(
            state,
            hole.atom,
            edge,
            kpts,
            kshift=options["xas_kshift"],
            span=options["span_ev"] / Hartree,
            emission=options["emission"],
            **broadening._asdict(),
        )
    return EdgeSpectrum(spectrum, [spectrum], [[hole.atom]], (1, 1, 1), kpts, "eigenvalues")


def _of_all_sites(job: Job, broadening: Broadening) -> EdgeSpectrum:
    options = job.options
    edge = edge_name(options["edge"] or "K")
    atoms = _atoms(job, EDGES[edge].shell)
    electrons = options["hole_electrons"]
    if len(symbols := dict.fromkeys(job.crystal.symbols[atom] for atom in atoms)) > 1:
        raise ValueError(f"{' and '.join(symbols)} each have a {edge} edge: choose one with --element.")
    if electrons and options["emission"]:
        raise ValueError(
            "Emission ends with a full core, so it takes the ground state: leave --hole-electrons out."
        )
    electrons = float(not options["emission"]) if electrons is None else electrons
    if not electrons and (options["remove_electron"] or max(options["supercell"] or [1]) > 1):
        raise ValueError(
            "--supercell and --remove-electron are for a core hole, and there is none: leave them out."
        )
    request = Request(
        edge,
        options["span_ev"] / Hartree,
        electrons,
        options["remove_electron"],
        options["emission"],
        options["supercell"],
        options["xas_kpts"] and checked_mesh(options["xas_kpts"]),
        options["xas_kshift"],
    )
    keywords = _keywords(job, atoms, EDGES[edge].shell) if electrons else job.keywords
    keywords = keywords | {"initial": job.stored, "checkpoint": job.save_file}
    reports = Reports(job.report_step, job.say)
    solver = job.solver()
    with job.working("compiling, then iterating for each site"):
        return edge_spectrum(job.crystal, job.model, atoms, request, broadening, solver, reports, **keywords)


def _tables(spectrum: CoreSpectrum, parts: dict[str, CoreSpectrum]) -> Results:
    unit = "per_s_ev_sr" if spectrum.emission else "mb"
    scale = scale_of(spectrum)
    tables = {
        "energies_ev": spectrum.energies * Hartree,
        f"isotropic_{unit}": scale * spectrum.isotropic,
        f"tensor_real_{unit}": scale * spectrum.tensor.real,
        f"tensor_imag_{unit}": scale * spectrum.tensor.imag,
        f"linear_dichroism_{unit}": scale * spectrum.linear_dichroism(),
        f"sites_isotropic_{unit}": {name: scale * part.isotropic for name, part in parts.items()},
    }
    if (beam := strongest_beam(spectrum)) is not None:
        tables |= {"beam": beam, f"circular_dichroism_{unit}": scale * spectrum.circular_dichroism(beam)}
    return tables


def xas(options: Options) -> None:
    job = _job(options)
    width = options["width_ev"] / Hartree
    resolution = options["resolution_ev"] / Hartree
    broadening = Broadening.checked(width, options["width_growth"], resolution)
    hole = hole_in(job.model)
    result = _of_all_sites(job, broadening) if hole is None else _of_given_hole(job, hole, broadening)
    spectrum = result.total
    names = [_site_name(job, members[0]) for members in result.sites]
    parts = dict(zip(names, result.parts))
    if picture := options["plot"]:
        drawn = {f"site {name}": part for name, part in parts.items() if len(parts) > 1}
        with job.outputs.writing_if_possible(picture):
            write_core_plot(picture, spectrum, drawn, job.crystal.formula, job.outputs.overwrite)
    results = {
        "formula": job.crystal.formula,
        "converged": True,
        "edge": spectrum.name,
        "supercell": result.supercell,
        "spectrum_kpts": result.kpts,
        "aligned_by": result.alignment,
        "onset_ev": spectrum.onset * Hartree,
        "highest_peak_ev": float(spectrum.energies[spectrum.isotropic.argmax()]) * Hartree,
        "reliable_to_ev": spectrum.reliable_to * Hartree,
        "sites": {
            name: {"atoms": members, "onset_ev": parts[name].onset * Hartree}
            for name, members in zip(names, result.sites)
        },
    }
    job.finish(results, _tables(spectrum, parts))
