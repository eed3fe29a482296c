"""Options that the commands share, from flags or a TOML file, and the objects that they describe."""

import difflib
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
from ase.units import Bohr, Hartree

from jlapw.cycle.solver import Anderson, Solver
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import Dense
from jlapw.eigen.lanczos import Lanczos
from jlapw.io.readers.text import decode, read_bytes
from jlapw.system.crystal import Crystal
from jlapw.system.model import FermiDirac, Gaussian, Model

Options = dict[str, Any]
POSITIVE = click.FloatRange(0, min_open=True)
_EIGENSOLVERS = {"davidson": Davidson, "lanczos": Lanczos, "dense": Dense}


def _read_config(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Makes the file's values the defaults. Its keys are the flags' names; a table stands for SYMBOL=VALUE."""
    if path is None:
        return
    try:
        table = {
            key.replace("-", "_").lower(): value
            for key, value in tomllib.loads(decode(read_bytes(path))).items()
        }
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'{path} is not valid TOML: {error}. Write lines such as kpts = [4, 4, 4] and xc = "pbe".'
        ) from error
    commands = context.find_root().command.commands.values()  # type: ignore[attr-defined]
    known = sorted(
        {p.name for command in commands for p in command.params if isinstance(p, click.Option)} - {"config"}
    )  # type: ignore[type-var]
    for key in table.keys() - set(known):
        guesses = " or ".join(map(repr, difflib.get_close_matches(key, known, 2, 0.5)))  # type: ignore[type-var]
        raise ValueError(
            f"{path} has the unknown option {key!r}. "
            + (f"Did you mean {guesses}?" if guesses else "See --help.")
        )
    context.default_map = {key: _as_flag(value) for key, value in table.items()}


def _as_flag(value: Any) -> Any:
    """As text, so that a file's values are checked as strictly as flags are."""
    if isinstance(value, dict):
        return [
            f"{key}={','.join(map(str, item)) if isinstance(item, list) else item}"
            for key, item in value.items()
        ]
    return [str(item) for item in value] if isinstance(value, list) else str(value)


def _pairs(
    convert: Callable[[str], Any],
) -> Callable[[click.Context, click.Parameter, Any], dict[str, Any] | None]:
    def parse(_: click.Context, parameter: click.Parameter, items: Any) -> dict[str, Any] | None:
        try:
            return {
                symbol.strip().capitalize(): convert(value)
                for symbol, value in (item.split("=") for item in items)
            } or None
        except ValueError:
            raise click.BadParameter(f"write it as {parameter.metavar}.") from None

    return parse


def _words(text: str) -> list[str]:
    return text.lower().replace(",", " ").split()


def _choice(*names: str) -> click.Choice:
    return click.Choice(names, case_sensitive=False)


_PHYSICS = [
    click.option("--xc", type=_choice("lda", "vwn", "pbe", "pbesol"), help="Functional. [default: pbe]"),
    click.option("--relativity", type=_choice("scalar", "none"), help="[default: scalar]"),
    click.option("--spin/--no-spin", default=None, help="Collinear spin. [default: if there are moments]"),
    click.option(
        "--moments",
        metavar="'M1 M2 ...'",
        type=click.UNPROCESSED,
        help="Starting moments in Bohr magnetons: one for each atom, or one for all.",
    ),
    click.option("--smearing", type=_choice("fermi-dirac", "gaussian"), help="[default: fermi-dirac]"),
    click.option("--smearing-ev", type=POSITIVE, help="Width (kT). [default: 0.136]"),
    click.option("--precision", type=_choice("fast", "normal", "high"), help="[default: normal]"),
    click.option("--kpts", type=int, nargs=3, help="The k-mesh. [default: by precision]"),
    click.option("--kshift", type=float, nargs=3, help="Its shift, in mesh steps."),
    click.option("--kspacing-per-angstrom", type=POSITIVE, help="Instead of --kpts; includes 2 pi."),
    click.option(
        "--rmt-bohr",
        multiple=True,
        metavar="Si=2.1",
        callback=_pairs(float),
        help="A sphere's radius. Repeatable.",
    ),
    click.option(
        "--valence",
        multiple=True,
        metavar="Cu=3p,3d,4s",
        callback=_pairs(_words),
        help="Valence shells. Repeatable.",
    ),
    click.option("--rkmax", type=float, help="Smallest radius times K_max."),
    click.option("--lmax-apw", type=int),
    click.option("--lmax-potential", type=int),
    click.option("--gmax-per-bohr", type=float, help="Cutoff of density and potential."),
    click.option("--augmentation", type=_choice("apw+lo", "lapw")),
    click.option("--bands", type=int, help="States at each k and spin."),
    click.option("--symmetry/--no-symmetry", default=None, help="[default: on]"),
]
_NUMERICS = [
    click.option("--eigensolver", type=_choice(*_EIGENSOLVERS), default="davidson"),
    click.option("--damping", type=POSITIVE, help="Of the density mixer. [default: 0.7]"),
    click.option("--max-iterations", type=click.IntRange(1), help="[default: 100]"),
    click.option("--energy-tolerance-ev", type=POSITIVE, help="[default: 2.7e-5]"),
    click.option("--density-tolerance", type=POSITIVE, help="[default: 1e-5]"),
    click.option(
        "--cpu-devices",
        type=click.IntRange(1, 1024),
        default=1,
        help="Split the CPU, and share the k-points out.",
    ),
    click.option("--cache/--no-cache", default=True, help="Keep compiled programs on disk."),
]
_GENERAL = [
    click.argument("file", type=click.Path(path_type=Path)),
    click.option(
        "--config",
        type=click.Path(path_type=Path),
        callback=_read_config,
        is_eager=True,
        expose_value=False,
        help="A TOML file of options. Flags override it.",
    ),
    click.option("--format", help="ASE's name of the file's format, if its name does not tell."),
    click.option("--json", is_flag=True, help="Print one JSON object, and nothing else, on standard output."),
    click.option("--overwrite", is_flag=True, help="Allow output files to replace existing ones."),
]


def shared_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_GENERAL + _PHYSICS + _NUMERICS):
        command = option(command)
    return command


def _given(**values: Any) -> Options:
    return {name: value for name, value in values.items() if value is not None}


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def with_moments(crystal: Crystal, options: Options) -> Crystal:
    moments = options["moments"]
    if moments is not None:
        try:
            values = [float(word) for word in (_words(moments) if isinstance(moments, str) else moments)]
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
        "rkmax",
        "lmax_apw",
        "lmax_potential",
        "augmentation",
        "bands",
        "symmetry",
    )
    return _given(
        **{name: options[name] for name in same},
        kspacing=_scaled(options["kspacing_per_angstrom"], Bohr),
        rmt=options["rmt_bohr"],
        gmax_potential=options["gmax_per_bohr"],
    )


def solver_from(options: Options) -> Solver:
    return Solver(
        eigensolver=_EIGENSOLVERS[options["eigensolver"]](),
        mixer=Anderson(**_given(damping=options["damping"])),
        devices=tuple(jax.devices()),
        **_given(
            max_iterations=options["max_iterations"],
            energy_tolerance=_scaled(options["energy_tolerance_ev"], 1 / Hartree),
            density_tolerance=options["density_tolerance"],
        ),
    )
