"""Turns a file of format 1 into a record.

Format 1 mirrors the classes of jlapw 0.1, so their names and the order of their arrays are fixed here for good.
"""

import json
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jlapw.io.storage.record import Record, numbered, summary

# Declared at full size, and never written.
BLANK = [f"/{top}/_carry/{name}" for top in ("result", "result/state") for name in ("factors", "history")]

_POINTS_PER_ELEMENT = 9
_TAIL_POINTS = 18
_STRAIN_MARGIN = 1.2
_SYMMETRY_TOLERANCE = 1e-4  # bohr: above any misfit that the search for the group allowed
_NAMES = {"FermiDirac": "fermi-dirac"}


def _decoded(node: Any) -> Any:
    """Small values are JSON, and tuples of records are groups."""
    if not isinstance(node, dict):
        return json.loads(node) if isinstance(node, str) else node
    if node["type"] == "tuple":
        return [_decoded(node[str(index)]) for index in range(node["length"])]
    return {name: value if name in ("type", "name") else _decoded(value) for name, value in node.items()}


def _options(node: Record) -> Record:
    """A class of numbers and flags."""
    options = {name: np.asarray(value).item() for name, value in node.items() if name != "type"}
    return options | {"name": _NAMES.get(node["type"], node["type"].lower())}


def _crystal(node: Record) -> Record:
    return {
        "cell": node["cell"],
        "positions": node["positions"],
        "symbols": " ".join(node["symbols"]),
        "moments": np.array(node["moments"], float),
    }


def _model(node: Record) -> Record:
    xc = node["xc"]
    if xc["type"] == "custom":
        xc = {"name": "custom", "label": xc["name"], "probe": xc["probe"], "arrays": numbered(xc["arrays"])}
    else:
        xc = _options(xc)
    return {
        "xc": xc,
        "smearing": _options(node["smearing"]),
        "relativity": node["relativity"],
        "spin": "collinear" if node["spin"] else "none",
        "terms": {},
    }


def _solver(node: Record) -> Record:
    return {
        name: _options(value) if isinstance(value, dict) else np.asarray(value).item()
        for name, value in node.items()
        if name not in ("type", "devices")
    }


def _rows(rows: Any, width: int) -> Int[np.ndarray, "row width"]:
    return np.array(rows, int).reshape(-1, width)


def _element(node: Record, index: int, mesh: Float[np.ndarray, " extended"]) -> Record:
    shells = {
        name: _rows([(shell["n"], shell["l"]) for shell in node[name]], 2)
        for name in ("core", "valence", "semicore")
    }
    return shells | {
        "index": index,
        "radius": float(node["radius"]),
        "semicore_functions": node["semicore_functions"],
        "lmax_apw_lo": node["lmax_apw_lo"],
        "second_derivatives": np.array(node["second_derivatives"], int),
        "shifted_channels": np.array([l for l, _ in node["energy_shifts"]], int),
        "energy_shifts": np.array([shift for _, shift in node["energy_shifts"]], float),
        "leak": float(node["leak"]),
        "radial_mesh": mesh,
    }


def _operations(basis: Record) -> Record:
    """Format 1 has the Cartesian rotations alone. The translations are those that map the atoms onto each other."""
    if basis["operations"] == 1:
        return {"rotations": np.eye(3, dtype=int)[None], "translations": np.zeros((1, 3))}
    reference = basis["reference"]
    cell = reference["cell"]
    inverse = np.linalg.inv(cell)
    sites = reference["positions"] @ inverse - basis["origin"]
    labels = list(zip(reference["symbols"], reference["moments"]))
    kinds = np.array([labels.index(label) for label in labels])
    unlike = kinds[:, None] != kinds
    rarest = np.argmin(np.bincount(kinds)[kinds])
    point_group = np.unique(np.rint(inverse.T @ basis["symmetry"]["rotations"] @ cell.T).astype(int), axis=0)

    found = []
    for rotation in point_group:
        images = sites @ rotation.T
        for translation in sites[kinds == kinds[rarest]] - images[rarest]:
            offsets = sites - (images + translation)[:, None]
            offsets -= np.rint(offsets)
            distances = np.linalg.norm(offsets @ cell, axis=-1) + unlike
            if distances.min(axis=1).max() < _SYMMETRY_TOLERANCE:
                # With the mean misfit the operations form a group exactly, even if the atoms are slightly off.
                misfit = offsets[np.arange(len(sites)), distances.argmin(axis=1)].mean(axis=0)
                found.append((rotation, translation + misfit))
    rotations, translations = map(np.array, zip(*found))
    if len(found) != basis["operations"]:
        raise ValueError(f"the crystal has {len(found)} of its {basis['operations']} symmetry operations")
    if basis["arithmetic"] == "inversion":  # real coefficients need the centre at the origin exactly
        doubled = (translations - np.rint(translations))[(rotations == -np.eye(3)).all(axis=(1, 2))]
        centre = doubled[np.linalg.norm(doubled, axis=1).argmin()] / 2
        translations += rotations @ centre - centre
    return {"rotations": rotations, "translations": translations}


def _basis(node: Record) -> Record:
    settings = node["settings"]
    waves = node["waves"]
    meshes = node["tables"]["extended_mesh"]["r"]
    k_max = settings["rkmax"] / min(element["radius"] for element in settings["elements"])
    cutoffs = _STRAIN_MARGIN * np.array([k_max, settings["gmax_potential"]])
    if not np.allclose(cutoffs, [node["k_top"], waves["q_max"]], rtol=1e-14, atol=0):
        raise ValueError("the cutoffs do not match their tables")
    plain = "precision augmentation symmetry rkmax lmax_apw lmax_potential gmax_potential bands"
    return {name: settings[name] for name in plain.split()} | {
        "kpts": np.array(settings["kpts"], int),
        "kshift": np.array(settings["kshift"], float),
        "elements": {
            element["symbol"]: _element(element, index, meshes[index])
            for index, element in enumerate(settings["elements"])
        },
        "radial_elements": (meshes.shape[1] - _TAIL_POINTS) // _POINTS_PER_ELEMENT,
        "points_per_element": _POINTS_PER_ELEMENT,
        "reference": _crystal(node["reference"]),
        "origin": node["origin"],
        "arithmetic": node["arithmetic"],
        "operations": _operations(node),
        "kpoints": {name: node["kpoints"][name] for name in ("points", "weights")},
        "field_waves": {name: waves[name] for name in ("miller", "step_filter", "coupled")}
        | {"grid": np.array(waves["grid"], int)},
    }


def _field(node: Record) -> Record:
    waves = np.ascontiguousarray(node["waves"].swapaxes(1, 2)).view(complex)[..., 0]
    return {"spheres": node["spheres"], "waves": waves}


def _local_functions(layout: Record) -> list[tuple[int, int]]:
    return [(l, 2 + i) for l, count in enumerate(layout["local_counts"]) for i in range(count)]


def _wave_functions(basis: Record, vectors: np.ndarray) -> Record:
    present = basis["kpoints"]["mask"] > 0
    rows = [(l, slot, m) for l, slot in _local_functions(basis["layout"]) for m in range(-l, l + 1)]
    return {
        "counts": present.sum(axis=1),
        "miller": basis["kpoints"]["miller"][present],
        "plane_waves": vectors[:, :, : present.shape[1]][:, present][:, None],
        "labels": _rows([(row // len(rows), *rows[row % len(rows)]) for row in basis["local_rows"]], 4),
        "local_orbitals": vectors[:, None, :, present.shape[1] :],
    }


def _spheres(basis: Record, solution: Record) -> Record:
    """The radial functions and core states of each element, without what pads them to those of the others."""
    radial = solution["radial"]
    core = solution["core"]
    angular = range(basis["layout"]["lmax"] + 1)
    functions = [(l, slot) for slot in (0, 1) for l in angular] + _local_functions(basis["layout"])
    record: Record = {"radial_functions": {}, "core_states": {}}
    for kind, element in enumerate(basis["settings"]["elements"]):
        atoms = np.flatnonzero(basis["kinds"] == kind)
        sources = basis["tables"]["channels"]["sources"][kind]
        used = [i for i, (l, slot) in enumerate(functions) if slot < 2 or sources[l, slot - 2] >= 0]
        channels = [(0, l) for l in angular] + [(shell["n"], shell["l"]) for shell in element["semicore"]]
        shells = sorted((shell["n"], shell["l"]) for shell in element["core"])
        states = [(n, l, kappa) for n, l in shells for kappa in (l, -l - 1) if kappa]
        record["radial_functions"][element["symbol"]] = {
            "labels": _rows(functions, 2)[used],
            "values": radial["components"][:, atoms][..., used, :],
            "kinetic": radial["kinetic"][:, atoms][..., used, :][..., used],
            "overlap": radial["overlap"][:, atoms][..., used, :][..., used],
            "channels": _rows(channels, 2),
            "energies": radial["energies"][:, atoms, : len(channels)],
        }
        record["core_states"][element["symbol"]] = {
            "labels": _rows(states, 3),
            "energies": core["energies"][atoms, : len(states)],
            "values": core["large"][atoms, : len(states)],
            "density": core["density"][atoms],
            "kinetic": core["kinetic"][atoms],
        }
    return record


def _state(node: Record) -> Record:
    carry = node["_carry"]
    solution = carry["solution"]
    bands = solution["bands"]
    return _spheres(node["basis"], solution) | {
        "crystal": _crystal(node["crystal"]),
        "model": _model(node["model"]),
        "solver": _solver(node["solver"]),
        "basis": _basis(node["basis"]),
        "density": {
            "input": _field(solution["input_density"]),
            "output": _field(solution["density"]),
            "next": _field(carry["next_density"]),
        },
        "potential": _field(solution["potential"]),
        "wave_functions": _wave_functions(node["basis"], bands["vectors"]),
        "results": {
            "energies": {name: float(term) for name, term in solution["energies"].items() if name != "type"},
            "fermi_energy": float(solution["fermi_energy"]),
            "eigenvalues": np.diagonal(bands["hamiltonian"].real, axis1=2, axis2=3),
            "occupations": np.diagonal(bands["occupation"].real, axis1=2, axis2=3),
            "sphere_electrons": solution["sphere_electrons"],
            "interstitial_electrons": solution["interstitial_electrons"],
        },
        "cycle": {
            "status": int(carry["status"]),
            "iterations": int(carry["iterations"]),
            "residual": float(carry["residual"]),
            "random_vectors": bool(carry["cold"]),
            "sphere_dos": solution["sphere_dos"],
            "total_dos": float(solution["total_dos"]),
            "core_in_bands": float(solution["core_in_bands"]),
        },
    }


def _relaxation(node: Record) -> Record:
    search = node["search"]
    return {
        "forces": node["forces"],
        "stress": node["stress"],
        "converged": bool(node["converged"]),
        "energies": np.array(node["energies"], float),
        "start": _crystal(search["start"]),
        "problem": search["problem"],
        "next_coordinates": search["coordinates"],
        "accepted_coordinates": search["accepted"],
        "accepted_energy": float(search["accepted_energy"]),
        "optimiser": numbered(search["memory"]),
    }


def migrate(tree: Record) -> Record:
    """Scalars have no checksum in format 1, so they are compared with their copies in the summary."""
    result = _decoded(tree["result"])
    if result["type"] == "Relaxation":
        record = _state(result["state"]) | {"relaxation": _relaxation(result)}
    else:
        record = _state(result)
    for name, value in summary(record).items():
        rounding = 1e-10 if name == "moment" else 0  # a sum over atoms, in any order
        if not np.allclose(value, tree["summary"][name], rtol=0, atol=rounding, equal_nan=True):
            raise ValueError(f"{name} differs between the summary and the result")
    return record
