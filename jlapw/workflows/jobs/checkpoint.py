"""What a job of many runs keeps on disk, and from which the same job goes on.

A JSON file holds the job's whole input and its finished parts. The states that it still needs lie beside that file,
under names that follow from the input, so no other job can take them for its own.
"""

import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jlapw.basis.basis import Basis
from jlapw.basis.choices import PENALTY
from jlapw.basis.settings import Settings, without_savings
from jlapw.cycle.doubts import with_warnings
from jlapw.cycle.driver import Progress, run, step_line
from jlapw.cycle.state import State
from jlapw.io.atomic_write import remove_scraps, replacing
from jlapw.io.save_file import SaveFile
from jlapw.io.storage import load, save
from jlapw.io.storage.autosave import autosave
from jlapw.io.storage.code import user_terms
from jlapw.numerics.advice import warn
from jlapw.properties.lattice.relaxed import state_of
from jlapw.runtime.modules import replaced
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import CalculationError, Status
from jlapw.workflows.jobs import checkpoint_format_1 as format_1
from jlapw.workflows.jobs.problem import Problem, as_json, differences, inputs_record

FORMAT_VERSION = 2
Place = str | Path | SaveFile | None
Announce = Callable[[str], object] | None
Start = State | Callable[[], State | None] | None
_STATE_ENDINGS = rf"\.state-[0-9a-f]{{16}}\.h5|{format_1.STATE_ENDINGS.pattern}"
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _MayHaveFirstDefaults(ValueError):
    """A checkpoint of format 1 is not of the problem with these `settings`."""

    settings: Settings


class Checkpoint:
    """Get one from `checkpointed`. `done` has the finished parts by name. Without a file it keeps no state."""

    def __init__(
        self, file: SaveFile | None, problem: Problem, progress: Progress, announce: Announce
    ) -> None:
        self.done: dict[str, np.ndarray] = {}
        self.announce = announce or (print if progress is True else lambda line: None)
        self._progress = progress
        self._file = file
        self._problem = problem
        self._origin: dict[str, int] = {}
        self._is_on_disk = False  # if so, the file is this job's
        self._has_converged = False
        self._is_tentative = False  # its first run has run out of steps, so another job may replace it
        hosts = {device.process_index for device in problem.solver.devices or ()}
        self._is_writer = len(hosts) < 2 or jax.process_index() == 0

    def run(
        self, name: str, crystal: Crystal, model: Model, basis: Basis, start: Start, line: str = ""
    ) -> State:
        """The converged state of the run `name`, or CalculationError. It goes on from what is kept of that run.

        Else it begins at `start`, which may be a function that gives the state. `line` is announced before step 1.
        """
        solver = self._problem.solver
        initial = self.state(name, crystal, model, basis)
        if initial is not None and initial.converged:
            self._has_converged = True
            return with_warnings(initial)
        if initial is None:
            initial = start() if callable(start) else start
        if line:
            self.announce(line)
        if self._file is None:
            return run(crystal, model, basis, solver, initial, progress=self._progress).check()

        with autosave(partial(self._save_state, name)) as keep:

            def report(state: State) -> None:
                keep(state)
                if self._progress is True:
                    print(step_line(state), flush=True)
                elif self._progress:
                    self._progress(state)

            state = run(crystal, model, basis, solver, initial, progress=report).check()
        self._has_converged = True
        return state

    def state(self, name: str, crystal: Crystal, model: Model, basis: Basis) -> State | None:
        """What is kept of the run `name`, converged or not."""
        if not self._is_on_disk:
            return None
        wanted = as_json(inputs_record(crystal, model, basis))
        for path in filter(Path.exists, [self._state_path(name), *self._format_1_states()]):
            try:
                state = state_of(load(path, xc=model.xc, terms=user_terms(model)))
            except ValueError as error:
                warn(f"A kept state is not used: {error}")
                continue
            if as_json(inputs_record(state.crystal, state.model, state.basis)) == wanted:
                ours = self._problem.solver
                solver = dataclasses.replace(ours, mixer=state.solver.mixer)  # whose history the state holds
                return replaced(state, crystal=crystal, model=model, solver=solver)
        return None

    def add(self, name: str, value: np.ndarray, keeping: Collection[str] = ()) -> None:
        """A finished part. Of the states, only those of the runs in `keeping` are needed from here on."""
        self.done[name] = value
        if self._file is not None and self._write():
            self._remove_states({*map(self._state_path, keeping), *self._format_1_states()})

    def _read(self, path: Path) -> None:
        stored = self._parsed(path)
        is_other = stored["input"] is None or as_json(stored["input"]) != as_json(self._problem.record)
        other_penalty = stored.get("began_in_format") == 1 and self._problem.basis.settings.penalty != PENALTY
        if is_other or other_penalty:
            if stored.get("tentative"):
                return warn(
                    f"{path} holds only an unconverged run with other input, which this job replaces."
                )
            raise self._refusal(path, stored)
        self.done = stored["done"]
        self._origin = {name: stored[name] for name in ("began_in_format",) if name in stored}
        self._is_on_disk = True
        if stored.get("tentative"):
            self._write()
        if self._origin and self.done and (fault := format_1.fault(self._problem)):
            warn(f"An earlier release began {path}, and it could {fault}: to be sure, use another file.")
        for name, trace in self._problem.traces.items():
            if "format_version" not in stored or not trace.is_exact:
                cause = "an earlier release wrote it" if trace.is_exact else "that code calls out of JAX"
                warn(
                    f"{path} knows your {name} only by some values, since {cause}: if you have changed the code, "
                    "use another file."
                )

    def _parsed(self, path: Path) -> dict[str, Any]:
        version = 1
        with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
            stored = json.loads(path.read_text())
            version = int(stored.get("format_version", 1))
            if version == 1:
                stored = format_1.migrated(stored, self._problem)
            done = {name: np.array(value, dtype=float) for name, value in stored["done"].items()}
            if version <= FORMAT_VERSION and all(np.isfinite(value).all() for value in done.values()):
                return stored | {"input": stored["input"], "done": done}
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format {version}, and this jlapw reads up to {FORMAT_VERSION}: upgrade jlapw."
            )
        raise ValueError(f"{path} is damaged, or no checkpoint: restore it, or use another file.")

    def _refusal(self, path: Path, stored: dict[str, Any]) -> ValueError:
        message = f"{path} is not of this crystal, model and settings: use its options, or another file."
        if stored["input"] is not None:
            found = list(differences(stored["input"], self._problem.record))
            workflow = [each for each in found if each.startswith("workflow")]
            message += f" It differs in {', '.join(workflow or found[:4])}."
            if self._problem.traces and stored.get("jax") != jax.__version__:
                message += f" Your code is recognised only under the JAX that began it, {stored.get('jax')}."
        if stored.get("began_in_format") != 1:
            return ValueError(message)
        error = _MayHaveFirstDefaults(message)
        error.settings = self._problem.basis.settings
        return error

    def _write(self) -> bool:
        """Whether the file is now up to date."""
        assert self._file is not None
        header = {"format_version": FORMAT_VERSION, "jax": jax.__version__} | self._origin
        if self._is_tentative:
            header["tentative"] = True
        text = as_json(header | {"input": self._problem.record, "done": self.done})

        def write(path: Path) -> None:
            with replacing(path, overwrite=True) as temporary:
                temporary.write_text(text)

        if self._is_writer:
            self._file.write(write)
        if not self._file.failure and not self._is_on_disk:
            self._is_on_disk = True
            self._remove_states()  # those of the job that it replaces
        return not self._file.failure

    def _save_state(self, name: str, state: State) -> None:
        assert self._file is not None
        if not self._is_on_disk or self._file.failure:
            self._write()
        self._file.attempt(lambda: save(self._state_path(name), state, overwrite=True))

    def _state_path(self, name: str) -> Path:
        assert self._file is not None
        digest = hashlib.sha256(as_json([self._problem.record, name]).encode()).hexdigest()
        return self._file.path.with_name(f"{self._file.path.name}.state-{digest[:16]}.h5")

    def _beside(self, endings: str) -> list[Path]:
        assert self._file is not None
        folder = self._file.path.parent
        pattern = re.compile(f"{re.escape(self._file.path.name)}(?:{endings})")
        return [folder / name for name in sorted(os.listdir(folder)) if pattern.fullmatch(name)]

    def _format_1_states(self) -> list[Path]:
        return self._beside(format_1.STATE_ENDINGS.pattern) if self._origin else []

    def _remove_states(self, kept: Collection[Path] = ()) -> None:
        if self._is_writer:
            with suppress(OSError):
                for path in set(self._beside(_STATE_ENDINGS)) - set(kept):
                    path.unlink(missing_ok=True)

    def _give_way(self, path: Path, may_go_on: bool) -> None:
        """After a first run that failed, the cure may be other input. If it is more steps, the run goes on."""
        if may_go_on:
            self._is_tentative = True
            self._write()
        else:
            self._remove_states()
            path.unlink(missing_ok=True)

    @contextmanager
    def opened(self, file: SaveFile) -> Iterator["Checkpoint"]:
        with ExitStack() as stack:
            if self._is_writer:
                stack.enter_context(file.claimed())
                remove_scraps(file.path.parent, f"{re.escape(file.path.name)}(?:{_STATE_ENDINGS})")
            self._problem.record  # noqa: B018  (what no file can hold is refused now)
            if was_begun := file.is_continued:
                self._read(file.path)
            try:
                yield self
            except CalculationError as error:
                is_first = not (self.done or self._has_converged or len(self._beside(_STATE_ENDINGS)) > 1)
                if self._is_on_disk and self._is_writer and is_first:
                    self._give_way(file.path, was_begun or error.status == Status.NOT_CONVERGED)
                raise
            if self._is_on_disk and (not file.failure or self._write()):
                self._remove_states()


def checkpointed(
    place: Place, problem: Problem, progress: Progress = False, announce: Announce = None
) -> AbstractContextManager[Checkpoint]:
    """Enter it after all checks. It locks the file and refuses one of another problem, but writes only after a step."""
    file = place if isinstance(place, SaveFile) else SaveFile(place) if place else None
    store = Checkpoint(file, problem, progress, announce)
    return nullcontext(store) if file is None else store.opened(file)


def resumes_with_first_defaults(workflow: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A job that an earlier release began goes on with the basis that it chose, since all its runs must share them."""

    @wraps(workflow)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            return workflow(*arguments, **keywords)
        except _MayHaveFirstDefaults:
            with without_savings(), suppress(_MayHaveFirstDefaults):
                try:
                    return workflow(*arguments, **keywords)
                except _MayHaveFirstDefaults as second:
                    return workflow(*arguments, **format_1.first_defaults(second.settings, keywords))
            raise

    return call
