"""One command's inputs, its progress display, and its ground state."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ase
import click
import equinox as eqx
import jax
import numpy as np
from ase.units import Hartree

from jlapw.basis.basis import Basis
from jlapw.basis.memory import Dimensions
from jlapw.basis.outline import outline
from jlapw.basis.settings import resolve_settings
from jlapw.cli.inputs import basis_keywords, model_from, solver_from, with_moments
from jlapw.cli.options import Options
from jlapw.cli.runtime import devices_for, is_short
from jlapw.cycle.driver import run, step_line
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.io.atomic_write import require_writable
from jlapw.io.readers.structures import read_structure
from jlapw.io.storage import is_stored, load, save
from jlapw.numerics.programs import preferences
from jlapw.properties.relaxed import Relaxation, state_of
from jlapw.system.crystal import Crystal


def _same_crystal(a: Crystal, b: Crystal) -> bool:
    same_atoms = (a.symbols, a.moments) == (b.symbols, b.moments)
    return same_atoms and all(
        np.allclose(x, y, rtol=0, atol=1e-9) for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b))
    )


# Stored settings that are chosen again when a keyword changes.
_DEPENDENT = {
    "precision": "rkmax lmax_apw lmax_potential gmax_potential valence local_orbitals bands",
    "rmt": "lmax_apw gmax_potential valence bands",
    "rkmax": "lmax_apw gmax_potential",
    "augmentation": "local_orbitals valence bands",
    "local_orbitals": "valence bands",
    "energy_shifts": "valence bands",
    "valence": "bands local_orbitals",
    "kspacing": "kpts",
}


def _on_top_of(stored: Options, given: Options) -> Options:
    changed = [name for name, value in given.items() if value != stored.get(name)]
    dropped = " ".join(_DEPENDENT.get(name, "") for name in changed).split()
    kept = {name: value for name, value in stored.items() if name not in dropped}
    return kept | {
        name: kept.get(name, {}) | value if isinstance(value, dict) else value
        for name, value in given.items()
    }


class Job:
    """FILE is a structure, or a stored state whose model and basis are the defaults."""

    def __init__(self, options: Options) -> None:
        self.options = options
        path = options["file"]
        self.stored = state_of(load(path)) if is_stored(path) else None
        self.atoms: ase.Atoms = (
            self.stored.crystal.to_ase()
            if self.stored
            else read_structure(
                path,
                options["format"],
                tolerance=options["symmetry_tolerance_angstrom"],
                primitive=options["primitive"],
            )
        )
        self.crystal = with_moments(
            self.stored.crystal if self.stored else Crystal.from_ase(self.atoms), options
        )
        self.model = model_from(options, self.crystal, self.stored.model if self.stored else None)
        self.keywords = basis_keywords(options)
        if self.stored:
            self.keywords = _on_top_of(self.stored.basis.settings.keywords(), self.keywords)

    def _dimensions(self) -> Dimensions:
        settings = resolve_settings(self.crystal, **self.keywords)
        return outline(self.crystal, settings).dimensions._replace(spins=self.model.spins)

    def solver(self, one_run: bool = False) -> Solver:
        """A job of one short run spends most of its time compiling, so it takes the way that compiles fastest."""
        dimensions, asked = self._dimensions(), self.options["cpu_devices"]
        preferences.quick_compile = one_run and not asked and is_short(dimensions)
        return solver_from(
            self.options, None if preferences.quick_compile else devices_for(dimensions, asked)
        )

    def say(self, line: str) -> None:
        click.echo(line, err=self.options["json"])

    @contextmanager
    def working(self, what: str) -> Iterator[None]:
        """A spinner on a terminal, a line in a log."""
        if sys.stderr.isatty() and sys.stdout.isatty():
            from rich.console import Console

            with Console(stderr=True).status(what):
                yield
        else:
            click.echo(f"{what} ...", err=True)
            yield

    def output(self, name: str) -> Path | None:
        """The path of an output option, checked before any work is done."""
        path = self.options.get(name)
        return path and require_writable(path, self.options["overwrite"])

    def resumed_path(self) -> Path | None:
        path = self.options["save"]
        if self.options["resume"] and path is None:
            raise ValueError("--resume needs --save, the file to continue.")
        return path if self.options["resume"] and path.exists() else None

    def checkpoint(self) -> tuple[Path | None, Any]:
        """The path of --save, and what it holds if --resume continues it."""
        if not (path := self.resumed_path()):
            return self.output("save"), None
        earlier = load(path)
        start = earlier.search.start if isinstance(earlier, Relaxation) else earlier.crystal
        if not _same_crystal(start, self.crystal) or not eqx.tree_equal(state_of(earlier).model, self.model):
            raise ValueError(f"{path} is of another structure or model: use its options, or another --save.")
        return path, earlier

    def report_step(self, state: State) -> None:
        self.say(step_line(state, "eV", Hartree))

    def ground_state(self, initial: State | None = None, path: Path | None = None) -> State:
        """Converged or not. With `path` it is saved along the way, in at most a tenth of the time."""
        with self.working("building the basis"):
            solver = self.solver(one_run=True)
            basis = Basis.build(self.crystal, **self.keywords)
        stored, next_save = self.stored, 0.0

        def progress(state: State) -> None:
            nonlocal next_save
            self.report_step(state)
            if path and time.monotonic() > next_save and np.isfinite(state.residual):
                before = time.monotonic()
                save(path, state, overwrite=True)
                next_save = time.monotonic() + 10 * (time.monotonic() - before)

        unchanged = (
            stored
            and stored.basis.settings.keywords() == basis.settings.keywords()
            and stored.crystal is self.crystal
            and stored.residual < solver.density_tolerance
            and stored.solver.energy_tolerance <= solver.energy_tolerance
        )
        if stored and unchanged and stored.converged and eqx.tree_equal(stored.model, self.model):
            state = stored
        else:
            self.say(basis.describe())
            with self.working("compiling, then iterating"):
                state = run(self.crystal, self.model, basis, solver, initial or stored, progress=progress)
        if path and np.isfinite(state.residual):
            save(path, state, overwrite=True)
        return state
