"""The ASE calculator. It speaks eV and angstrom."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ase
import jax
import numpy as np
from ase.calculators.calculator import CalculationFailed, Calculator, PropertyNotImplementedError, all_changes
from ase.dft.kpoints import monkhorst_pack
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from jlapw.basis.kpoints import first_images
from jlapw.cycle.state import State
from jlapw.derivatives.differentiable import forces_and_stress
from jlapw.io.readers.moments import TOTAL_KEY
from jlapw.io.storage import save
from jlapw.properties.bands.band_structure import bands_at, electron_count
from jlapw.properties.fields.moment_vector import moment_axis, moment_vector
from jlapw.properties.fields.slab import dipole_moment, require_open_direction
from jlapw.properties.topology.berry_phase import polarisation
from jlapw.system.crystal import Crystal, with_nuclear_charges
from jlapw.system.model import Model
from jlapw.system.sites import LABELS_KEY, NUCLEAR_KEY
from jlapw.system.status import CalculationError
from jlapw.terms.catalogue import require, supports
from jlapw.workflows import calculator_keywords
from jlapw.workflows.geometry import sequence
from jlapw.workflows.geometry.basis_stress import corrected_stress


@contextmanager
def _as_ase_error() -> Iterator[None]:
    try:
        yield
    except CalculationError as error:
        raise CalculationFailed(str(error)) from error


def _require_properties(properties: Sequence[str], crystal: Crystal, model: Model) -> None:
    """Before any run, and as the error by which ASE knows a property to be absent."""
    try:
        if {"energy", "free_energy", "forces", "stress"} & set(properties):
            require(model, "energy")
        if "dipole" in properties:
            require_open_direction(crystal)
    except ValueError as error:
        cure = " For eigenvalues alone, call calculator.calculate(atoms, [])."
        message = str(error) if supports(model, "energy") else f"{error}{cure}"
        raise PropertyNotImplementedError(message) from None


def energy_results(state: State, shift: float = 0.0) -> dict[str, Any]:
    """In eV. "energy" is the estimate at zero smearing, E - TS/2."""
    free_energy = float(state.free_energy) + shift
    energy = free_energy - float(state.energies.entropy) / 2
    return {"free_energy": free_energy * Hartree, "energy": energy * Hartree}


def magnetic_results(state: State) -> dict[str, Any]:
    """In the form of the initial moments: vectors, or signed numbers along the axis."""
    if state.basis.spinors == "free":
        return {"magmom": moment_vector(state), "magmoms": np.array(state.spin_moments)}
    return {"magmom": float(moment_vector(state) @ moment_axis(state)), "magmoms": np.array(state.moments)}


class JLAPW(Calculator):
    """JLAPW(xc="pbe", kpts=(4, 4, 4), ...). The last converged state is `calculator.state`.

    `smearing` is kT in eV, {"name": "fermi-dirac" or "gaussian", "width": eV}, or a FermiDirac or Gaussian. `spin`
    defaults to whether the atoms have initial moments; vectors make them non-collinear. `hubbard` is
    {"Ni": {"shell": "d", "u": 6.0, "j": 1.0}} in eV, by element or label, and `electric_field` is in V/angstrom.
    `xc`, `relativity`, `axis`, `dipole_correction`, `total_moment`, `directions` and `terms` are those of `Model`,
    and `model` replaces all these. `total_moment` defaults to atoms.info["total_moment"], which "free" overrides.
    `core_hole` is a CoreHole, or a dict of its keywords.
    `charge` counts the electrons that the cell lacks. `nuclear_charges` has a number for each atom, or is a dict by
    element or label. `solver` is a Solver. Other keywords go to `Basis.build`, in its units (bohr and hartree).

    "energy" is the estimate at zero smearing, E - TS/2; forces belong to "free_energy". xc="mbj" has neither:
    `calculate(atoms, [])` gives its eigenvalues. `kpts` may also take ASE's forms. A band path gives bands in
    the potential of the last mesh.

    With `directory` or `label`, each run adds a line to jlapw.log there, and stores its state as jlapw.h5; a label
    replaces the word jlapw. Without them nothing is written.
    """

    implemented_properties = [
        "energy",
        "free_energy",
        "forces",
        "stress",
        "magmom",
        "magmoms",
        "dipole",
        "polarization",
    ]
    default_parameters = {"xc": "pbe", "relativity": "scalar", "spin": None, "smearing": 0.005 * Hartree}
    discard_results_on_any_change = True

    def __init__(self, **keywords: Any) -> None:
        self._sequence = sequence.Sequence()
        self._path = None
        self._bands: tuple[np.ndarray, np.ndarray] | None = None  # on the path
        self._gradient: tuple[jax.Array, jax.Array] | None = None  # the forces and the uncorrected stress
        self._as_set: dict[str, Any] = {}
        self._has_place = keywords.get("directory") is not None
        super().__init__(**keywords | {"directory": keywords.get("directory") or "."})

    @property
    def state(self) -> State | None:
        return self._sequence.state

    @state.setter
    def state(self, state: State | None) -> None:
        self._sequence = sequence.Sequence(state)
        self._gradient = None

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Returns the keywords that changed. If none did, the results stay."""
        place = {name: keywords.pop(name) for name in ("label", "directory") if name in keywords}
        calculator_keywords.check(keywords)
        given = calculator_keywords.unambiguous(keywords)
        changed = {}
        self._move(**place)
        if "kpts" in given:
            self._path = given.pop("kpts") if calculator_keywords.is_path(given["kpts"]) else None
            self._bands = None
        for name, value in given.items():
            before = self._as_set.get(name, self.default_parameters.get(name))
            self._as_set[name] = calculator_keywords.comparable(value)
            if self._as_set[name] != before:
                changed[name] = keywords[name]
        self.parameters.update(given)
        if changed:
            self.reset()
        return changed | {name: keywords[name] for name in keywords.keys() - given.keys()}

    def _move(self, **place: Any) -> None:
        """Another place for the files changes no result. A label without a folder keeps the directory."""
        if "label" in place:
            folder = self.directory
            self.label = place["label"]
            self.directory = self.directory if "/" in (place["label"] or "") else folder
        if "directory" in place:
            self.directory = place["directory"] or "."
            self._has_place = place["directory"] is not None

    def _record(self, state: State) -> None:
        if self._has_place or self.label is not None:
            stem = Path(self.directory, self.prefix or "jlapw")
            save(f"{stem}.h5", state, overwrite=True)
            with open(f"{stem}.log", "a") as log:
                print(state, state.basis, file=log)

    def check_state(self, atoms: ase.Atoms, tol: float = 1e-15) -> list[str]:
        """ASE does not compare the labels, the nuclear charges, or a fixed moment."""
        changes = list(super().check_state(atoms, tol))
        if self.atoms is None:
            return changes
        for key in LABELS_KEY, NUCLEAR_KEY:
            now, before = (list(each.arrays.get(key, ())) for each in (atoms, self.atoms))
            changes += [key] * (now != before)
        same_moment = np.array_equal(*(each.info.get(TOTAL_KEY, ()) for each in (atoms, self.atoms)))
        return changes + [TOTAL_KEY] * (not same_moment)

    def reset(self) -> None:
        super().reset()
        self.state = None
        self._bands = None

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """Plain data, which trajectories store and JLAPW(**parameters) takes back."""
        given = self.parameters.items()
        return {name: calculator_keywords.as_plain_data(name, value) for name, value in given}

    def _converge(self, atoms: ase.Atoms, properties: Sequence[str]) -> None:
        self.results = {}
        self._bands = None
        self._gradient = None
        unconstrained = atoms.copy()
        unconstrained.set_constraint()  # ASE applies the constraints
        crystal = Crystal.from_ase(unconstrained, self.parameters.get("charge"))
        crystal = with_nuclear_charges(crystal, self.parameters.get("nuclear_charges"))
        model = calculator_keywords.model_for(self.parameters, crystal, atoms)
        _require_properties(properties, crystal, model)
        solver = calculator_keywords.solver_for(self.parameters)
        keywords = calculator_keywords.basis_keywords(self.parameters, atoms)
        with _as_ase_error():
            self._record(self._sequence.advance(crystal, model, solver, keywords))

    def calculate(
        self,
        atoms: ase.Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise ValueError("The calculator has no atoms yet: pass them, as in calculate(atoms, []).")
        if system_changes or self.state is None or not self.results:
            self._converge(self.atoms, properties)
        state = self.state
        assert state is not None
        _require_properties(properties, state.crystal, state.model)
        self.results |= magnetic_results(state)
        if supports(state.model, "energy"):
            self.results |= energy_results(state, self._sequence.energy_shift)
        if "dipole" in properties:
            self.results["dipole"] = np.array(dipole_moment(state)) * Bohr
        if "polarization" in properties:
            try:
                with _as_ase_error():
                    self.results["polarization"] = polarisation(state) / Bohr**2
            except ValueError as error:  # a metal, or a charged cell
                raise PropertyNotImplementedError(str(error)) from None
        if {"forces", "stress"} & set(properties):
            forces, stress = self._gradient = self._gradient or forces_and_stress(state)
            self.results["forces"] = np.array(forces) * Hartree / Bohr
        if "stress" in properties:  # its correction takes two short runs
            with _as_ase_error():
                corrected = corrected_stress(state, stress, self._sequence.slope())
            self.results["stress"] = full_3x3_to_voigt_6_stress(corrected) * Hartree / Bohr**3

    def _result(self) -> State:
        if self.state is None or not self.results:
            raise RuntimeError(
                "There is no result yet: ask the atoms for their energy, or call calculate(atoms, [])."
            )
        return self.state

    def _points_and_levels(self) -> tuple[np.ndarray, np.ndarray]:
        state = self._result()
        if self._bands is None and self._path is None:
            self._bands = np.asarray(state.kpoints), np.asarray(state.eigenvalues)
        elif self._bands is None:
            points = calculator_keywords.path_points(self._path, self.atoms)
            with _as_ase_error():
                self._bands = points, bands_at(state, points, None)[0]
        return self._bands

    def get_fermi_level(self) -> float:
        return float(self._result().fermi_energy) * Hartree

    def get_ibz_k_points(self) -> np.ndarray:
        return self._points_and_levels()[0].copy()

    def get_k_point_weights(self) -> np.ndarray:
        count = len(self.get_ibz_k_points())
        return np.array(self._result().kweights) if self._path is None else np.full(count, 1 / count)

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        return self._points_and_levels()[1][spin, kpt] * Hartree

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        """Electrons in each state, without the weight of the k-point."""
        model = self._result().model
        levels = self.get_eigenvalues(kpt, spin) - self.get_fermi_level()
        capacity = self._result().basis.capacity(model.spins)
        return np.array(model.smearing.occupation(levels / Hartree / model.smearing.width)) * capacity

    def get_number_of_spins(self) -> int:
        """1 for spinors, whose bands hold both spins."""
        return self._result().basis.band_spins(self._result().model.spin)

    def get_spin_polarized(self) -> bool:
        return self.get_number_of_spins() == 2

    def get_number_of_bands(self) -> int:
        return self._result().basis.bands

    def get_number_of_electrons(self) -> float:
        """Of the valence, less the charge."""
        electrons = electron_count(self._result())
        return int(electrons) if electrons.is_integer() else electrons

    def get_bz_k_points(self) -> np.ndarray:
        """The whole mesh, in the order of ASE's `monkhorst_pack`."""
        if self._path is not None:
            return self.get_ibz_k_points()
        settings = self._result().basis.settings
        size = np.array(settings.kpts)
        return monkhorst_pack(size) + ((np.array(settings.kshift) + (size - 1) / 2 + 0.25) % 1 - 0.25) / size

    def get_bz_to_ibz_map(self) -> np.ndarray:
        basis = self._result().basis
        points = self.get_bz_k_points()
        if self._path is not None:
            return np.arange(len(points))
        mesh = basis.settings.kpts
        shift = basis.settings.kshift
        first = first_images(jax.device_get(basis.group), mesh, shift)
        places = np.ravel_multi_index(tuple(np.round(points * mesh - shift).astype(int).T), mesh, mode="wrap")
        return np.unique(first, return_inverse=True)[1][places]
