"""The objects that the options describe."""

import dataclasses
from contextlib import suppress
from typing import Any

import equinox as eqx
from ase.units import Bohr, Hartree

from jlapw.cli.options import Options, vectors, words
from jlapw.cycle.solver import Anderson, Solver
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import Dense
from jlapw.eigen.lanczos import Lanczos
from jlapw.io.occupation_matrices import read_occupations
from jlapw.runtime.modules import changed
from jlapw.system.crystal import Crystal, given_charge, unknown_key
from jlapw.system.hubbard import Hubbard
from jlapw.system.model import FermiDirac, Gaussian, Model
from jlapw.workflows.model_keywords import core_hole_from, field_from, hubbard_from
from jlapw.xc.catalogue import functional
from jlapw.xc.hybrid import is_hybrid

_EIGENSOLVERS = {"davidson": Davidson, "lanczos": Lanczos, "dense": Dense}
_SMEARINGS: dict[str, Any] = {"fermi-dirac": FermiDirac, "gaussian": Gaussian}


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


def with_moments(crystal: Crystal, options: Options) -> Crystal:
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


def _axis(options: Options, crystal: Crystal, spin: bool, default: Any) -> Any:
    if options["axis"] is None:
        return default if spin and not crystal.noncollinear else None
    if not spin:
        raise ValueError("--axis is the direction of a magnetisation: add --moments, or leave it out.")
    if crystal.noncollinear:
        raise ValueError(
            "Vector moments leave the magnetisation free, and --axis holds it: leave it out, or give signed "
            "numbers with --moments."
        )
    return options["axis"]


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


def _constraints(options: Options, base: Model, file_moment: Any) -> Options:
    """Those of a file or a stored state lapse with --no-spin."""
    kept = {
        "total_moment": base.total_moment if file_moment is None else file_moment,
        "directions": base.directions,
    }
    chosen = {} if options["spin"] is False else kept
    if options["total_moment"] is not None:
        chosen["total_moment"] = _total_moment(options["total_moment"])
    if (text := options["directions"]) is not None:
        chosen["directions"] = None if words(text) == ["none"] else vectors(text, "--directions")
    if options["spin"] is False and _given(**chosen):
        raise ValueError("--total-moment and --directions constrain a magnet: leave them out, or --no-spin.")
    return _given(**chosen)


def _spelt_as_in(crystal: Crystal, table: dict[str, Any]) -> dict[str, Any]:
    """Options may write an element or a label in any case, if that leaves no doubt."""
    known = set(crystal.symbols + crystal.labels)

    def spelt(key: str) -> str:
        alike = [name for name in known if name.lower() == key.lower()]
        return alike[0] if len(alike) == 1 else key

    return {spelt(key): value for key, value in table.items()}


def _without_matrices(hubbard: dict[str, Hubbard]) -> dict[str, Hubbard]:
    return {symbol: Hubbard(each.shell, each.u, each.j) for symbol, each in hubbard.items()}


def _hubbard(options: Options, crystal: Crystal, stored: dict[str, Hubbard]) -> dict[str, Hubbard]:
    """Stored starting matrices are dropped: a new run starts from the converged ones."""
    chosen = _without_matrices(stored)
    for symbol, given in _spelt_as_in(crystal, options["hubbard_ev"] or {}).items():
        if symbol not in crystal.symbols + crystal.labels:
            raise unknown_key(crystal, "--hubbard-ev", symbol)
        chosen.pop(symbol, None)
        if given:
            chosen[symbol] = hubbard_from(symbol, given)
    starts = read_occupations(options["occupations"]) if options["occupations"] else {}
    for symbol, matrices in starts.items():
        if symbol not in chosen:
            raise ValueError(
                f"--occupations has matrices for {symbol}, which has no U: add --hubbard-ev {symbol}=d,4."
            )
        chosen[symbol] = Hubbard(chosen[symbol].shell, chosen[symbol].u, chosen[symbol].j, matrices)
    return chosen


def same_physics(a: Model, b: Model) -> bool:
    """Starting matrices aside."""
    return bool(
        eqx.tree_equal(*(changed(model, hubbard=_without_matrices(model.hubbard)) for model in (a, b)))
    )


def _functional(options: Options, stored: Any) -> Any:
    xc = functional(options["xc"]) if options["xc"] else stored
    changes = _given(fraction=options["exchange_fraction"], screening=options["screening_per_bohr"])
    if not is_hybrid(xc) and (changes or options.get("qpts")):
        raise ValueError(
            "--exchange-fraction, --screening-per-bohr and --qpts are for a hybrid: add --xc hse06, pbe0 or hf."
        )
    return dataclasses.replace(xc, **changes) if changes else xc


def model_from(
    options: Options, crystal: Crystal, stored: Model | None, file_axis: Any = None, file_moment: Any = None
) -> Model:
    """Options that are not given come from the stored state, if there is one."""
    base = stored or Model(spin=any(crystal.moments))
    kind = _SMEARINGS.get(options["smearing"], type(base.smearing))
    smearing = kind(_scaled(options["smearing_ev"], 1 / Hartree) or base.smearing.width)
    spin = options["spin"]
    constraints = _constraints(options, base, file_moment if any(crystal.moments) else None)
    hole = base.core_hole if options["core_hole"] is None else core_hole_from(options["core_hole"])
    if spin is None:
        spin = base.spin or bool(constraints) or (options["moments"] is not None and any(crystal.moments))
        if options["core_hole"] is not None and not any(crystal.moments) and not constraints:
            spin = hole is not None and hole.spin != "both"
    relativity = options["relativity"] or base.relativity
    if options["p_half"] and relativity != "spin-orbit":
        raise ValueError("--p-half is for spin-orbit coupling: add --relativity spin-orbit, or leave it out.")
    default_axis = file_axis if base.axis is None and relativity == "spin-orbit" else base.axis
    if "directions" in constraints:
        default_axis = None
    correction = options["dipole_correction"]
    field = options["electric_field_v_per_angstrom"]
    return Model(
        _functional(options, base.xc),
        relativity,
        smearing,
        spin,
        axis=_axis(options, crystal, spin, default_axis),
        hubbard=_hubbard(options, crystal, base.hubbard),
        dipole_correction=base.dipole_correction if correction is None else correction,
        electric_field=base.electric_field if field is None else field_from(field, "the electric field"),
        core_hole=hole,
        **constraints,
    )


def basis_keywords(options: Options, crystal: Crystal) -> Options:
    same = (
        "precision",
        "kpts",
        "kshift",
        "valence",
        "local_orbitals",
        "rkmax",
        "lmax_apw",
        "lmax_lapw",
        "lmax_potential",
        "augmentation",
        "bands",
        "p_half",
        "symmetry",
    )
    shifts = options["energy_shifts_ev"]
    keywords = _given(
        **{name: options[name] for name in same},
        qpts=options.get("qpts"),
        kspacing=_scaled(options["kspacing_per_angstrom"], Bohr),
        rmt=options["rmt_bohr"],
        energy_shifts=shifts and {s: {l: x / Hartree for l, x in each.items()} for s, each in shifts.items()},
        gmax_potential=options["gmax_per_bohr"],
    )
    return {name: _spelt_as_in(crystal, x) if isinstance(x, dict) else x for name, x in keywords.items()}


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
