"""The objects that the options describe."""

from typing import Any

from ase.units import Bohr, Hartree

from jlapw.cli.options import Options, words
from jlapw.cycle.solver import Anderson, Solver
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import Dense
from jlapw.eigen.lanczos import Lanczos
from jlapw.system.crystal import Crystal
from jlapw.system.model import FermiDirac, Gaussian, Model

_EIGENSOLVERS = {"davidson": Davidson, "lanczos": Lanczos, "dense": Dense}


def _given(**values: Any) -> Options:
    return {name: value for name, value in values.items() if value is not None}


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def with_moments(crystal: Crystal, options: Options) -> Crystal:
    moments = options["moments"]
    if moments is not None:
        try:
            values = [float(word) for word in (words(moments) if isinstance(moments, str) else moments)]
        except ValueError:
            raise ValueError(f"--moments is {moments!r}: give numbers, as in --moments '2 -2'.") from None
        crystal = Crystal(
            crystal.cell,
            crystal.positions,
            crystal.symbols,
            values * len(crystal.symbols) if len(values) == 1 else values,
        )
    if options["spin"] and not any(crystal.moments):
        raise ValueError(
            "--spin needs starting moments, or it stays unpolarised: add --moments, as in --moments 2."
        )
    return crystal


def model_from(options: Options, crystal: Crystal, stored: Model | None) -> Model:
    """Options that are not given come from the stored state, if there is one."""
    base = stored or Model(spin=any(crystal.moments))
    kind: Any = {None: type(base.smearing), "fermi-dirac": FermiDirac, "gaussian": Gaussian}[
        options["smearing"]
    ]
    smearing = kind(_scaled(options["smearing_ev"], 1 / Hartree) or base.smearing.width)
    spin = (
        base.spin or (options["moments"] is not None and any(crystal.moments))
        if options["spin"] is None
        else options["spin"]
    )
    return Model(options["xc"] or base.xc, options["relativity"] or base.relativity, smearing, spin)


def basis_keywords(options: Options) -> Options:
    same = (
        "precision",
        "kpts",
        "kshift",
        "valence",
        "local_orbitals",
        "rkmax",
        "lmax_apw",
        "lmax_potential",
        "augmentation",
        "bands",
        "symmetry",
    )
    shifts = options["energy_shifts_ev"]
    return _given(
        **{name: options[name] for name in same},
        kspacing=_scaled(options["kspacing_per_angstrom"], Bohr),
        rmt=options["rmt_bohr"],
        energy_shifts=shifts and {s: {l: x / Hartree for l, x in each.items()} for s, each in shifts.items()},
        gmax_potential=options["gmax_per_bohr"],
    )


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
