"""The objects that the options describe."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import ase
from ase.units import Bohr, Hartree

from jlapw.basis.demands import demands_of
from jlapw.basis.settings import BASIS_KEYWORDS
from jlapw.basis.spinors import spinors_for
from jlapw.cli.options import Options, vectors, words
from jlapw.cycle.solver import Anderson, Solver
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import Dense
from jlapw.eigen.lanczos import Lanczos
from jlapw.io.occupation_matrices import read_occupations
from jlapw.io.readers.moments import AXIS_KEY, fixed_total_moment
from jlapw.potential.term import OrbitalTerm, ShellTerm
from jlapw.runtime.modules import changed
from jlapw.system.crystal import Crystal, given_charge, unknown_key, with_nuclear_charges
from jlapw.system.model import Model, Smearing
from jlapw.terms.catalogue import terms_of
from jlapw.terms.keywords import SMEARINGS, build_model, starting_from

_EIGENSOLVERS = {"davidson": Davidson, "lanczos": Lanczos, "dense": Dense}


def _given(**values: Any) -> Options:
    return {name: value for name, value in values.items() if value is not None}


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def _starting_moments(moments: Any, atoms: int) -> list[Any]:
    text = moments if isinstance(moments, str) else " ".join(moments)
    values: list[Any]
    if ";" in text or (atoms == 1 and len(words(text)) == 3):
        values = vectors(text, "--moments")
    else:
        try:
            values = [float(word) for word in words(text)]
        except ValueError:
            raise ValueError(f"--moments is {moments!r}: give numbers, as in --moments '2 -2'.") from None
    if len(values) not in (1, atoms):
        raise ValueError(
            f"--moments has {len(values)} moments for {atoms} atoms: give one for each atom, or one for all. "
            "End each vector with a semicolon, as in '0 0 2;'."
        )
    return values * (atoms // len(values))


def _with_moments(crystal: Crystal, options: Options) -> Crystal:
    if options["moments"] is not None:
        crystal = changed(crystal, moments=_starting_moments(options["moments"], len(crystal.symbols)))
    if options["spin"] is False and crystal.noncollinear:
        crystal = changed(crystal, moments=None)
    has_source = options["total_moment"] is not None or options["core_hole"]
    if options["spin"] and not any(crystal.moments) and not has_source:
        raise ValueError(
            "--spin needs starting moments, or it stays unpolarised: add --moments, as in --moments 2."
        )
    return crystal


def with_charge(crystal: Crystal, charge: float | None) -> Crystal:
    """A neutral cell has no charge at all, and so runs the same programs with or without --charge 0."""
    if charge is None or (charge == float(crystal.charge) and (charge or given_charge(crystal) is None)):
        return crystal
    return changed(crystal, charge=charge or None)


def crystal_from(options: Options, crystal: Crystal) -> Crystal:
    """With the charges and the moments that the options give."""
    crystal = with_nuclear_charges(crystal, _spelt_as_in([crystal], options["nuclear_charges"] or {}) or None)
    return _with_moments(with_charge(crystal, options["charge"]), options)


def _total_moment(text: str) -> Any:
    if words(text) == ["none"]:
        return None
    with suppress(ValueError):
        numbers = [float(word) for word in words(text.replace(";", " "))]
        if len(numbers) in (1, 3):
            return numbers if len(numbers) == 3 else numbers[0]
    raise ValueError(
        f"--total-moment is {text!r}: give a number of Bohr magnetons, a vector as in '0 0 2', or none."
    )


def _constraints(options: Options, file_moment: Any) -> Options:
    """That of a file lapses with --no-spin."""
    chosen = {} if options["spin"] is False else _given(total_moment=file_moment)
    if options["total_moment"] is not None:
        chosen["total_moment"] = _total_moment(options["total_moment"])
    if (text := options["directions"]) is not None:
        chosen["directions"] = None if words(text) == ["none"] else vectors(text, "--directions")
    if options["spin"] is False and _given(**chosen):
        raise ValueError("--total-moment and --directions constrain a magnet: leave them out, or --no-spin.")
    return chosen


def _spelt_as_in(crystals: Sequence[Crystal], table: dict[str, Any]) -> dict[str, Any]:
    """Options may write an element or a label in any case, if that leaves no doubt."""
    known = {name for crystal in crystals for name in crystal.symbols + crystal.labels}

    def spelt(key: str) -> str:
        alike = [name for name in known if name.lower() == key.lower()]
        return alike[0] if len(alike) == 1 else key

    return {spelt(key): value for key, value in table.items()}


def _model_keywords(options: Options, crystal: Crystal, smearing: Smearing) -> Options:
    hubbard = _spelt_as_in([crystal], options["hubbard_ev"] or {})
    for symbol in hubbard:
        if symbol not in crystal.symbols + crystal.labels:
            raise unknown_key(crystal, "--hubbard-ev", symbol)
    if options["axis"] is not None and crystal.noncollinear:
        raise ValueError(
            "Vector moments leave the magnetisation free, and --axis holds it: leave it out, or give signed "
            "numbers with --moments."
        )
    kind = SMEARINGS.get(options["smearing"], type(smearing))
    has_new_moments = options["moments"] is not None and any(crystal.moments)
    return _given(
        **{name: options[name] for name in ("xc", "relativity", "axis", "dipole_correction", "core_hole")},
        smearing=kind(_scaled(options["smearing_ev"], 1 / Hartree) or smearing.width),
        spin=True if options["spin"] is None and has_new_moments else options["spin"],
        hubbard=hubbard,
        electric_field=options["electric_field_v_per_angstrom"],
    )


def _with_exchange(model: Model, options: Options) -> Model:
    changes = _given(fraction=options["exchange_fraction"], screening=options["screening_per_bohr"])
    if (changes or options["qpts"]) and not terms_of(model, OrbitalTerm):
        raise ValueError(
            "--exchange-fraction, --screening-per-bohr and --qpts are for a hybrid: add --xc hse06, pbe0 or hf."
        )
    return changed(model, xc=dataclasses.replace(model.xc, **changes)) if changes else model


def _with_occupations(model: Model, path: Path | None) -> Model:
    """Stored starting matrices are dropped: a new run starts from the converged ones."""
    starts = read_occupations(path) if path else {}
    for symbol in starts:
        if all(term.key != symbol for term in terms_of(model, ShellTerm)):
            raise ValueError(
                f"--occupations has matrices for {symbol}, which has no U: add --hubbard-ev {symbol}=d,4."
            )
    return starting_from(model, starts)


def model_from(options: Options, crystal: Crystal, stored: Model | None, atoms: ase.Atoms) -> Model:
    """Options that are not given come from the stored model, or from the file that gave `atoms`."""
    file_moment = fixed_total_moment(atoms)
    given = _model_keywords(options, crystal, (stored or Model()).smearing)
    given |= _constraints(options, file_moment if any(crystal.moments) else None)
    model = build_model(given, crystal, stored, cure="add --moments")
    if options["p_half"] and not demands_of(model).spin_orbit:
        raise ValueError("--p-half is for spin-orbit coupling: add --relativity spin-orbit, or leave it out.")
    if model.axis is None and AXIS_KEY in atoms.info and spinors_for(crystal, model) == "axial":
        model = changed(model, axis=atoms.info[AXIS_KEY])
    return _with_occupations(_with_exchange(model, options), options["occupations"])


def basis_keywords(options: Options, *crystals: Crystal) -> Options:
    shifts = options["energy_shifts_ev"]
    keywords = _given(
        **{name: options[name] for name in BASIS_KEYWORDS if name in options},
        kspacing=_scaled(options["kspacing_per_angstrom"], Bohr),
        rmt=options["rmt_bohr"],
        energy_shifts=shifts and {s: {l: x / Hartree for l, x in each.items()} for s, each in shifts.items()},
        gmax_potential=options["gmax_per_bohr"],
    )
    return {name: _spelt_as_in(crystals, x) if isinstance(x, dict) else x for name, x in keywords.items()}


def solver_from(options: Options, devices: tuple[Any, ...] | None) -> Solver:
    return Solver(
        eigensolver=_EIGENSOLVERS[options["eigensolver"]](),
        mixer=Anderson(**_given(damping=options["damping"])),
        devices=devices,
        batch=options["batch"],
        **_given(
            max_iterations=options["max_iterations"],
            energy_tolerance=_scaled(options["energy_tolerance_ev"], 1 / Hartree),
            density_tolerance=options["density_tolerance"],
        ),
    )
