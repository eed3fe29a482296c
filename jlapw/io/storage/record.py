"""The record: what a file of the current format holds, as nested dicts of arrays, numbers and text."""

from typing import Any

import numpy as np

FORMAT_VERSION = 2

Record = dict[str, Any]


class Refused(Exception):
    """A file cannot be loaded, though it need not be damaged. The text follows the file's name."""


def numbered(items: Any) -> Record:
    """A sequence of arrays as a group."""
    return {str(index): np.asarray(item) for index, item in enumerate(items)}


def in_order(group: Record) -> list[Any]:
    return [group[str(index)] for index in range(len(group))]


def summary(record: Record) -> Record:
    """The main results, for readers without jlapw."""
    results, kpoints = record["results"], record["basis"]["kpoints"]
    energies, converged = results["energies"], record["cycle"]["status"] == 0
    total = energies["kinetic"] + energies["electrostatic"] + energies["xc"] + energies["entropy"]
    inside, between = results["sphere_electrons"], results["interstitial_electrons"]
    values = {
        "converged": converged,
        "free_energy": total if converged else np.nan,
        "fermi_energy": results["fermi_energy"],
        "moment": (inside[0] - inside[-1]).sum() + between[0] - between[-1],
        "eigenvalues": results["eigenvalues"],
        "occupations": results["occupations"] * (2 / len(results["occupations"])),
        "kpoints": kpoints["points"],
        "kweights": kpoints["weights"],
    }
    return {name: np.asarray(value) for name, value in values.items()}


def require_known(what: str, name: str, known: Any) -> None:
    if name not in known:
        raise Refused(f"uses the {what} {name!r}, which this jlapw lacks: upgrade jlapw.")


def require_consistent(record: Record) -> None:
    """The numbers that set the size of tables must agree with the arrays, before any table is built."""
    model, basis, states = record["model"], record["basis"], record["wave_functions"]
    require_known("kind of spin", model["spin"], ("none", "collinear"))
    require_known("arithmetic", basis["arithmetic"], ("complex", "inversion", "standing"))
    for term in model["terms"]:
        require_known("term", term, ())
    ranges = {"lmax_apw": 16, "lmax_potential": 12, "gmax_potential": 100, "rkmax": 16}
    for name, highest in ranges.items():
        if not 0 < basis[name] <= highest:
            raise ValueError(f"{name} is {basis[name]}")

    spins, atoms = 1 + (model["spin"] == "collinear"), len(record["crystal"]["symbols"].split())
    kpoints, waves = len(basis["kpoints"]["points"]), len(basis["field_waves"]["miller"])
    total, vectors = int(states["counts"].sum()), max(basis["bands"], states["plane_waves"].shape[-1])
    points = basis["radial_elements"] * basis["points_per_element"]
    expected = [
        ("eigenvalues", record["results"]["eigenvalues"], (spins, kpoints, basis["bands"])),
        ("occupations", record["results"]["occupations"], (spins, kpoints, basis["bands"])),
        ("counts", states["counts"], (kpoints,)),
        ("miller", states["miller"], (total, 3)),
        ("plane_waves", states["plane_waves"], (spins, 1, total, vectors)),
        ("local_orbitals", states["local_orbitals"], (spins, 1, kpoints, len(states["labels"]), vectors)),
    ]
    for field in (record["potential"], *record["density"].values()):
        expected += [
            ("spheres", field["spheres"], (spins, atoms, (basis["lmax_potential"] + 1) ** 2, points)),
            ("waves", field["waves"], (spins, waves)),
        ]
    for name, array, shape in expected:
        if array.shape != shape:
            raise ValueError(f"{name} has the shape {array.shape}, not {shape}")
