"""The record: what a file of the current format holds, as nested dicts of arrays, numbers and text."""

from typing import Any, NamedTuple

import numpy as np

from jlapw.runtime.machine import host_memory

FORMAT_VERSION = 2

Record = dict[str, Any]


class Spin(NamedTuple):
    """The lengths of the axes that depend on the kind of spin."""

    spins: int  # of the bands
    nspinor: int
    components: int  # of a field


# By the value of model/spin.
SPINS = {
    "none": Spin(1, 1, 1),
    "collinear": Spin(2, 1, 2),
    "unpolarised": Spin(1, 2, 1),
    "axial": Spin(1, 2, 2),
    "free": Spin(1, 2, 4),
}


class Refused(Exception):
    """A file cannot be loaded, though it need not be damaged. The text follows the file's name."""


def numbered(items: Any) -> Record:
    """A sequence of arrays as a group."""
    return {str(index): np.asarray(item) for index, item in enumerate(items)}


def in_order(group: Record) -> list[Any]:
    return [group[str(index)] for index in range(len(group))]


def _moment(results: Record, nspinor: int) -> Any:
    inside = results["sphere_electrons"]
    between = results["interstitial_electrons"]
    down = min(len(between), 2) - 1
    along = (inside[0] - inside[down]).sum() + between[0] - between[down]
    across = 2 * (inside[2:].sum(axis=1) + between[2:])
    return along if nspinor == 1 else np.linalg.norm([along, *across])


def summary(record: Record) -> Record:
    """The main results, for readers without jlapw."""
    results = record["results"]
    kpoints = record["basis"]["kpoints"]
    energies = results["energies"]
    converged = record["cycle"]["status"] == 0
    total = energies["kinetic"] + energies["electrostatic"] + energies["xc"] + energies["entropy"]
    has_energy = "bare_exchange" not in record["model"]["terms"]
    spins, nspinor = record["wave_functions"]["plane_waves"].shape[:2]
    values = {
        "converged": converged,
        "free_energy": total if converged and has_energy else np.nan,
        "fermi_energy": results["fermi_energy"],
        "moment": _moment(results, nspinor),
        "eigenvalues": results["eigenvalues"],
        "occupations": results["occupations"] * (2 / spins / nspinor),
        "kpoints": kpoints["points"],
        "kweights": kpoints["weights"],
    }
    return {name: np.asarray(value) for name, value in values.items()}


def require_known(what: str, name: str, known: Any) -> None:
    if name not in known:
        raise Refused(f"uses the {what} {name!r}, which this jlapw lacks: upgrade jlapw.")


def require_shape(name: str, array: Any, shape: tuple[int, ...]) -> None:
    if np.shape(array) != shape:
        raise ValueError(f"{name} has the shape {np.shape(array)}, not {shape}")


def require_room(needed: float) -> None:
    """`needed` is in bytes. JLAPW_MEMORY_GB overrides the size of the machine."""
    limit = host_memory().bytes / 1e9
    if needed / 1e9 > limit:
        raise Refused(
            f"declares arrays that need {needed / 1e9:.3g} GB of memory, and {limit:.3g} GB are there: load it "
            "on a larger machine, or read its /summary with h5py. Set JLAPW_MEMORY_GB to override the limit."
        )
