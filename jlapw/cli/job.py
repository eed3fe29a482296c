"""One command's inputs, its progress display, and its ground state."""

import itertools
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import click
import equinox as eqx
import jax
import numpy as np
from ase.units import Hartree

import jlapw
from jlapw.atom.elements import Shell
from jlapw.basis.basis import Basis, from_settings
from jlapw.basis.memory import Dimensions
from jlapw.basis.outline import Outline, outline
from jlapw.basis.settings import Settings, resolve_settings
from jlapw.basis.spinors import Spinors, spinors_for
from jlapw.cli.inputs import basis_keywords, crystal_from, model_from, solver_from
from jlapw.cli.options import Options
from jlapw.cli.outputs import Outputs
from jlapw.cli.results import Results, finish, state_results
from jlapw.cli.runtime import is_short
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.doubts import with_warnings
from jlapw.cycle.driver import run, step_line
from jlapw.cycle.open_levels import WARNING
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.io.atomic_write import NO_ROOM, replacing, require_writable
from jlapw.io.readers.structures import read_structure
from jlapw.io.save_file import SaveFile
from jlapw.io.storage import is_stored, load, save
from jlapw.io.storage.autosave import autosave
from jlapw.numerics.advice import warn
from jlapw.potential.term import ShellTerm
from jlapw.properties.lattice.relaxed import Relaxation, state_of
from jlapw.runtime.programs import preferences
from jlapw.system.core_hole import checked_atom, parse_level
from jlapw.system.crystal import Crystal, charges_of
from jlapw.system.model import Model, spin_axis
from jlapw.terms.catalogue import fixed_moment, hole_in, require, terms_of
from jlapw.terms.keywords import same_physics, with_order_of
from jlapw.workflows.jobs.problem import differences


def _same_crystal(a: Crystal, b: Crystal) -> bool:
    """`a` is stored. It may lack labels, which earlier releases did not read from a file."""
    same_atoms = (a.symbols, a.moments, charges_of(a)) == (b.symbols, b.moments, charges_of(b))
    same_atoms &= a.labels in (a.symbols, b.labels)
    pairs = (a.cell, b.cell), (a.positions, b.positions)
    return same_atoms and all(np.allclose(x, y, rtol=0, atol=1e-9) for x, y in pairs)


# Stored settings that are chosen again when a keyword changes.
_DEPENDENT = {
    "precision": "rkmax lmax_apw lmax_lapw lmax_potential gmax_potential valence local_orbitals bands",
    "rmt": "lmax_apw lmax_lapw lmax_potential gmax_potential valence bands",
    "rkmax": "lmax_apw lmax_lapw gmax_potential",
    "lmax_apw": "lmax_lapw",
    "augmentation": "lmax_lapw local_orbitals valence bands",
    "local_orbitals": "valence bands",
    "energy_shifts": "valence bands",
    "valence": "bands local_orbitals",
    "kspacing": "kpts qpts",
    "kpts": "qpts",
}


def _merged(stored: Options, given: Options, crystal: Crystal) -> Options:
    """Tables by element and label. A stored label that only repeats its element's value follows a new one."""
    followers = {
        label: given[symbol]
        for symbol, label in zip(crystal.symbols, crystal.labels)
        if symbol in given and label in stored and stored[label] == stored.get(symbol, stored[label])
    }
    return stored | followers | given


def _on_top_of(stored: Options, given: Options, crystal: Crystal) -> Options:
    changed = [name for name, value in given.items() if value != stored.get(name)]
    dropped = " ".join(_DEPENDENT.get(name, "") for name in changed).split()
    kept = {name: value for name, value in stored.items() if name not in dropped}
    return kept | {
        name: _merged(kept.get(name, {}), value, crystal) if isinstance(value, dict) else value
        for name, value in given.items()
    }


def has_in_core(basis: Basis, atom: int, shell: Shell) -> bool:
    return shell in basis.settings.elements[basis.kinds.tolist()[atom]].core


def echo(line: str, err: bool) -> None:
    try:
        click.echo(line, err=err)
    except OSError as error:
        if error.errno not in NO_ROOM:  # a log on a full disk is no reason to end the job
            raise


def _copy_aside(path: Path) -> Path:
    names = (f"{path.stem}.old{number if number > 1 else ''}{path.suffix}" for number in itertools.count(1))
    copy = next(each for each in map(path.with_name, names) if not each.exists())
    with replacing(copy, overwrite=False) as temporary:
        shutil.copy(path, temporary)
    return copy


class Job:
    """FILE is a structure, or a stored state whose model and basis are the defaults."""

    def __init__(self, options: Options) -> None:
        self.options = options
        if options.get("resume") and options["save"] is None:
            raise ValueError("--resume needs --save, the file to continue.")
        self.outputs = Outputs(options)
        self.save_file = None
        if options.get("save"):
            self.save_file = SaveFile(options["save"], options["resume"], options["overwrite"])
            self.save_file.require_writable()
        path = options["file"]
        self.stored = state_of(load(path)) if is_stored(path) else None
        tolerance = options["symmetry_tolerance_angstrom"]
        primitive = options["primitive"]
        if self.stored:
            crystal = self.stored.crystal
            self.atoms = crystal.to_ase()
            if primitive or options["format"] or tolerance is not None:
                warn(
                    f"{path} is a stored state, so --primitive, --format and --symmetry-tolerance-angstrom have no "
                    "effect: give a structure file to use them."
                )
        else:
            self.atoms = read_structure(path, options["format"], tolerance=tolerance, primitive=primitive)
            crystal = Crystal.from_ase(self.atoms, options["charge"])
        self.crystal = crystal_from(options, crystal)
        self.model = model_from(options, self.crystal, self.stored.model if self.stored else None, self.atoms)
        self.keywords = basis_keywords(options, self.crystal)
        if self.stored:
            self.keywords = _on_top_of(self._inherited(self.stored), self.keywords, self.crystal)
            self.model = self._with_stored_order(self.stored)
        if options["order_orbitals"]:
            if not terms_of(self.model, ShellTerm):
                raise ValueError("--order-orbitals is for DFT+U: add --hubbard-ev, or leave it out.")
            require(self.model, "energy")
        if picture := self.output("plot"):
            from jlapw.io.plots import require_plot_format

            require_plot_format(picture)

    def _with_stored_order(self, stored: State) -> Model:
        """Commands of many runs start each afresh, so a stored orbital order must travel in the model."""
        ours, theirs = ((c.moments, charges_of(c)) for c in (self.crystal, stored.crystal))
        same_axis = np.array_equal(spin_axis(self.model), spin_axis(stored.model))
        is_turned = self.spinors == "axial" and (not same_axis or "axes" in self.options)
        if ours != theirs or (self.spinors, self.model.spin) != (stored.basis.spinors, stored.model.spin):
            return self.model
        if self.keywords["symmetry"] or not stored.converged or is_turned:
            return self.model
        return with_order_of(self.model, stored.model, stored.occupation_matrices)

    @property
    def spinors(self) -> Spinors:
        return spinors_for(self.crystal, self.model)

    def _inherited(self, stored: State) -> Options:
        """The stored settings, less those that a change of the physics chooses again."""
        keywords = stored.basis.settings.keywords()
        same_charge = charges_of(self.crystal) == charges_of(stored.crystal)
        same_moment = eqx.tree_equal(fixed_moment(self.model), fixed_moment(stored.model))
        if self.spinors != stored.basis.spinors or not same_charge or not same_moment:
            del keywords["bands"]
        if hole := hole_in(self.model):
            atom = checked_atom(hole.atom, self.crystal)
            if not has_in_core(stored.basis, atom, parse_level(hole.level).shell):
                for name in "valence", "local_orbitals", "bands":
                    keywords.pop(name, None)
        if self.model.relativity != stored.model.relativity:
            keywords.pop("p_half", None)
        return keywords

    @cached_property
    def settings(self) -> Settings:
        return resolve_settings(self.crystal, model=self.model, **self.keywords)

    @cached_property
    def plan(self) -> Outline:
        return outline(self.crystal, self.settings)

    @property
    def dimensions(self) -> Dimensions:
        return self.plan.dimensions._replace(spins=self.model.spins)

    def basis(self) -> Basis:
        self.crystal.check()  # that of a stored state is unchecked
        return from_settings(self.crystal, self.settings)

    @cached_property
    def _one_run(self) -> tuple[Basis, Solver]:
        with self.working("building the basis"):
            solver = self.solver(one_run=True)
            return self.basis(), solver

    @property
    def final_basis(self) -> Basis:
        """That of the state which `ground_state` will give."""
        if self.stored and self._is_answered_by(self.stored, *self._one_run):
            return self.stored.basis
        return self._one_run[0]

    def solver(self, one_run: bool = False) -> Solver:
        """A job of one short run spends most of its time compiling, so it takes the way that compiles fastest."""
        if self.options["order_orbitals"] and not one_run:
            raise ValueError(
                "--order-orbitals finds one ground state: run `jlapw scf --order-orbitals --save ordered.h5`, "
                "and give that file to this command."
            )
        devices = tuple(jax.devices()) if jax.device_count() > 1 else None
        preferences.quick_compile = one_run and not devices and is_short(self.dimensions)
        return solver_from(self.options, devices)

    def series(self) -> Options:
        """The arguments that all workflows of many runs take."""
        return {"solver": self.solver(), "progress": self.report_step, "checkpoint": self.save_file}

    def say(self, line: str) -> None:
        echo(line, err=self.options["json"])

    @contextmanager
    def working(self, what: str) -> Iterator[None]:
        """A spinner on a terminal, a line in a log."""
        if sys.stderr.isatty() and sys.stdout.isatty():
            from rich.console import Console

            with Console(stderr=True).status(what):
                yield
        else:
            echo(f"{what} ...", err=True)
            yield

    def output(self, name: str) -> Path | None:
        """The path of an output option, checked before any work is done."""
        path = self.options.get(name)
        return path and require_writable(path, self.outputs.overwrite)

    def draw(self, result: Any, **style: Any) -> None:
        """Into the file of --plot, if there is one."""
        if path := self.options["plot"]:
            title = self.crystal.formula
            with self.outputs.writing_if_possible(path):
                jlapw.plot(result, path, title=title, overwrite=self.outputs.overwrite, **style)

    def finish(self, results: Results, tables: Results | None = None) -> None:
        """Lets the output files appear, and prints the results."""
        with self.outputs.published():
            unsaved = self.save_file.failure if self.save_file else None
            finish(results, self.options, tables, [*filter(None, [unsaved]), *self.outputs.failures])

    @contextmanager
    def writing(self, what: str, state: State) -> Iterator[None]:
        """For files that are the command's result. If they cannot be written, the ground state is still printed."""
        try:
            with self.working(what), self.outputs.writing():
                yield
        except OSError as error:
            self.outputs.failures.append(str(error))
            self.finish(state_results(state))

    def claim_save_file(self) -> State | Relaxation | None:
        """Locks the HDF5 file of --save until the command ends. Returns what it holds, if --resume continues it."""
        if self.save_file is None:
            return None
        click.get_current_context().with_resource(self.save_file.claimed())
        if not self.save_file.is_continued:
            return None
        earlier = load(path := self.save_file.path)
        start = earlier.search.start if isinstance(earlier, Relaxation) else earlier.crystal
        if not _same_crystal(start, self.crystal) or not same_physics(state_of(earlier).model, self.model):
            raise ValueError(f"{path} is of another structure or model: use its options, or another --save.")
        return earlier

    def save(self, result: State | Relaxation) -> None:
        if self.save_file:
            self.save_file.write(lambda path: save(path, result, overwrite=True))

    def report_step(self, state: State) -> None:
        self.say(step_line(state, "eV", Hartree))

    def _is_answered_by(self, stored: State, basis: Basis, solver: Solver) -> bool:
        """Whether it solves this very problem, at least as tightly as is asked."""
        theirs = stored.basis.settings.keywords()
        ours = basis.settings.keywords()
        if self.options["order_orbitals"] and not theirs["symmetry"]:  # as an ordered state has it
            ours["symmetry"] = False
        return bool(
            theirs == ours
            and eqx.tree_equal(stored.crystal, self.crystal)
            and not self.options["occupations"]
            and stored.residual < solver.density_tolerance
            and stored.solver.energy_tolerance <= solver.energy_tolerance
            and stored.converged
            and same_physics(stored.model, self.model)
        )

    def _spare(self, earlier: State, basis: Basis) -> None:
        """A state of the same physics and other settings is a good start, but must not be lost to the new run."""
        found = list(differences(earlier.basis.settings.keywords(), basis.settings.keywords()))
        if self.options["occupations"] and not eqx.tree_equal(earlier.model, self.model):
            found.append("starting occupations")
        if found:
            path = self.options["save"]
            kept = "" if self.options["overwrite"] else f" The earlier state is kept as {_copy_aside(path)}."
            warn(
                f"{path} has other settings: {', '.join(found[:4])}. The run starts from its density and replaces it."
                + kept
            )

    def ground_state(self) -> State:
        """Converged or not. With --save it is saved along the way, in at most a tenth of the time."""
        earlier = self.claim_save_file()
        if isinstance(earlier, Relaxation):
            raise ValueError(
                f"{self.options['save']} holds a relaxation: continue it with `jlapw relax`, or choose another --save."
            )
        initial = self.options.get("initial")
        start = earlier or (initial and state_of(load(initial))) or self.stored
        basis, solver = self._one_run
        answers = (s for s in (earlier, self.stored) if s and self._is_answered_by(s, basis, solver))
        state = next(answers, None)
        if earlier and state is not earlier:
            schedule_for(basis, solver, self.model.spins)  # a job that is refused copies nothing
            self._spare(earlier, basis)
        with warnings.catch_warnings():
            if self.options["order_orbitals"]:
                warnings.filterwarnings("ignore", WARNING)  # its advice is to order them
            if state is None:
                state = self._converge(basis, solver, start)
            else:
                if state is not earlier:
                    self.save(state)
                with_warnings(state)
        if self.options["order_orbitals"] and state.converged:
            with self.working("trying orbital orders"):
                state = jlapw.order_orbitals(state, progress=self.report_step)
            self.save(state)
        return state

    def _converge(self, basis: Basis, solver: Solver, start: State | None) -> State:
        self.say(basis.describe())
        saving = autosave(self.save) if self.save_file else nullcontext(lambda state: None)
        with self.working("compiling, then iterating"), saving as keep:

            def progress(state: State) -> None:
                keep(state)
                self.report_step(state)

            return run(self.crystal, self.model, basis, solver, start, progress=progress)
