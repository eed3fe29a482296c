"""The ASE calculator. It speaks eV and angstrom."""

from collections.abc import Sequence
from typing import Any

import ase
import numpy as np
from ase.calculators.calculator import CalculationFailed, Calculator, all_changes
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.derivatives.differentiable import forces_and_stress
from jlapw.properties.tracking import follow
from jlapw.system.crystal import Crystal
from jlapw.system.model import FermiDirac, Model, Smearing
from jlapw.system.status import CalculationError

_OWN = "xc", "relativity", "spin", "smearing", "model", "solver"


class JLAPW(Calculator):
    """JLAPW(xc="pbe", kpts=(4, 4, 4), ...). The last converged state is `calculator.state`.

    `smearing` is kT in eV, or a FermiDirac or Gaussian. `spin` defaults to whether the atoms have initial
    moments. `model` replaces these four. `solver` is a Solver. Other keywords go to `Basis.build`, in its
    units (bohr). "energy" is the estimate at zero smearing, E - TS/2; forces belong to "free_energy".
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms"]
    default_parameters = {"xc": "pbe", "relativity": "scalar", "spin": None, "smearing": 0.005 * Hartree}
    discard_results_on_any_change = True

    def __init__(self, **keywords: Any) -> None:
        self.state: State | None = None
        super().__init__(**keywords)

    def set(self, **keywords: Any) -> dict[str, Any]:
        if keywords:
            self.parameters.update(keywords)
            self.reset()
        return keywords

    def reset(self) -> None:
        super().reset()
        self.state = None

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """What trajectories store: objects become their text."""
        plain = (str, int, float, bool, tuple, list, dict, np.ndarray, type(None))
        return {
            name: value if isinstance(value, plain) else repr(value)
            for name, value in self.parameters.items()
        }

    def _model(self, crystal: Crystal) -> Model:
        given = self.parameters
        if given.get("model") is not None:
            return given["model"]
        smearing = given["smearing"]
        smearing = smearing if isinstance(smearing, Smearing) else FermiDirac(smearing / Hartree)
        return Model(
            given["xc"],
            given["relativity"],
            smearing,
            any(crystal.moments) if given["spin"] is None else given["spin"],
        )

    def calculate(
        self,
        atoms: ase.Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if system_changes or self.state is None or not self.results:
            self.results = {}
            crystal = Crystal.from_ase(self.atoms)
            keywords = {name: value for name, value in self.parameters.items() if name not in _OWN}
            solver: Solver | None = self.parameters.get("solver")
            try:
                self.state = follow(crystal, self._model(crystal), solver, self.state, keywords)
            except CalculationError as error:
                raise CalculationFailed(str(error)) from error
        state = self.state
        self.results |= {
            "free_energy": float(state.free_energy) * Hartree,
            "energy": float(state.free_energy - state.energies.entropy / 2) * Hartree,
            "magmom": float(state.moment),
            "magmoms": np.array(state.moments),
        }
        if {"forces", "stress"} & set(properties):
            forces, stress = map(np.array, forces_and_stress(state))
            self.results["forces"] = forces * Hartree / Bohr
            self.results["stress"] = full_3x3_to_voigt_6_stress(stress) * Hartree / Bohr**3

    def get_fermi_level(self) -> float:
        if self.state is None:
            raise RuntimeError("There is no result yet: ask the atoms for their energy first.")
        return float(self.state.fermi_energy) * Hartree
