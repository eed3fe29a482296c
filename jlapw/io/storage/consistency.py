"""Whether the parts of a record agree. This is settled before any table is built."""

import numpy as np

from jlapw.io.storage.record import SPINS, Record, require_known, require_shape
from jlapw.io.storage.terms import require_known_terms
from jlapw.system.model import RELATIVITIES
from jlapw.system.sites import site_keys

_HIGHEST = {"lmax_apw": 16, "lmax_potential": 12, "gmax_potential": 100, "rkmax": 16}


def require_consistent(record: Record) -> None:
    """What is unknown comes first: a file of a later release is not damaged."""
    model = record["model"]
    basis = record["basis"]
    require_known("kind of spin", model["spin"], SPINS)
    require_known("relativity", model["relativity"], RELATIVITIES)
    require_known("arithmetic", basis["arithmetic"], ("complex", "inversion", "standing"))
    require_known_terms(model["terms"])
    for name, highest in _HIGHEST.items():
        if not 0 < basis[name] <= highest:
            raise ValueError(f"{name} is {basis[name]}")
    if not 3 <= basis.get("lmax_lapw", 3) <= basis["lmax_apw"]:
        raise ValueError(f"lmax_lapw is {basis['lmax_lapw']}")
    if "qpts" in basis:
        require_shape("qpts", basis["qpts"], (3,))
        divides = basis["qpts"].min() >= 1 and not (basis["kpts"] % basis["qpts"]).any()
        if not divides or basis["arithmetic"] != "complex":
            raise ValueError(f"qpts is {basis['qpts']}")
    elif model["xc"]["name"] == "hybrid":
        raise ValueError("the functional is a hybrid, and the basis has no qpts")
    _require_one_spin(record)
    _require_symmetry(basis)
    _require_bands(record)
    _require_fields(record)


def _require_one_spin(record: Record) -> None:
    model = record["model"]
    basis = record["basis"]
    spin = model["spin"]
    nspinor = SPINS[spin].nspinor
    directed = "directions" in model["terms"]  # its moments may start from signed numbers
    fits = {
        "model/terms/directions": not directed or spin == "free",
        "basis/spinors": basis.get("spinors", "none") == (spin if nspinor == 2 else "none"),
        "model/relativity": spin == "free" or (model["relativity"] == "spin-orbit") == (nspinor == 2),
        "model/terms/axis": "axis" not in model["terms"] or spin in ("collinear", "axial"),
        "basis/axis": ("axis" in basis) == (spin == "axial"),
        "basis/operations/signs": ("signs" in basis["operations"]) == (spin in ("axial", "free")),
        "crystal/moments": directed or (record["crystal"]["moments"].ndim == 2) == (spin == "free"),
        "basis/reference/moments": "directions" in basis
        or (basis["reference"]["moments"].ndim == 2) == (spin == "free"),
    }
    for name, fitting in fits.items():
        if not fitting:
            raise ValueError(f"{name} does not fit the spin {spin!r}")


def _require_symmetry(basis: Record) -> None:
    for name in basis.keys() & {"axis", "polar"}:
        require_shape(name, basis[name], (3,))
    if (signs := basis["operations"].get("signs")) is not None:
        require_shape("signs", signs, (len(basis["operations"]["rotations"]),))
        if (abs(signs) != 1).any():
            raise ValueError("signs holds other numbers than 1 and -1")


def _require_bands(record: Record) -> None:
    basis = record["basis"]
    states = record["wave_functions"]
    results = record["results"]
    spins, nspinor, components = SPINS[record["model"]["spin"]]
    atoms = len(record["crystal"]["symbols"].split())
    kpoints = len(basis["kpoints"]["points"])
    total = int(states["counts"].sum())
    vectors = max(basis["bands"], states["plane_waves"].shape[-1])
    shapes = {
        "eigenvalues": (spins, kpoints, basis["bands"]),
        "occupations": (spins, kpoints, basis["bands"]),
        "sphere_electrons": (components, atoms),
        "interstitial_electrons": (components,),
        "counts": (kpoints,),
        "miller": (total, 3),
        "plane_waves": (spins, nspinor, total, vectors),
        "local_orbitals": (spins, nspinor, kpoints, len(states["labels"]), vectors),
    }
    for name, shape in (shapes | ({"orbital_moments": (atoms, 3)} if nspinor == 2 else {})).items():
        require_shape(name, (results | states)[name], shape)
    for name in "plane_waves", "local_orbitals":
        if np.iscomplexobj(states[name]) != (nspinor == 2 or basis["arithmetic"] == "complex"):
            raise ValueError(f"{name} has the type {states[name].dtype}, which does not fit the basis")


def _require_fields(record: Record) -> None:
    """Each has the variables of the model's terms, and no others."""
    basis = record["basis"]
    terms = record["model"]["terms"]
    symbols = record["crystal"]["symbols"].split()
    _, nspinor, components = SPINS[record["model"]["spin"]]
    points = basis["radial_elements"] * basis["points_per_element"]
    plain = {
        "spheres": (components, len(symbols), (basis["lmax_potential"] + 1) ** 2, points),
        "waves": (components, len(basis["field_waves"]["miller"])),
    }
    shapes: Record = plain | ({"tau": plain} if "tau" in terms else {})
    labels = record["crystal"].get("labels", "").split() or symbols
    keys = site_keys(symbols, labels, terms.get("hubbard", {}))
    for key, hubbard in terms.get("hubbard", {}).items():
        require_known("shell", hubbard["shell"], tuple("spdf"))
        if key not in symbols + labels:
            raise ValueError(f"hubbard names {key}, which the crystal lacks")
        size = 2 * "spdf".index(hubbard["shell"]) + 1
        shapes.setdefault("hubbard", {})[key] = len(symbols), 4 if nspinor == 2 else components, size, size
        given = (components, size, size) if nspinor == 1 else (2 * size, 2 * size)
        for name in hubbard.keys() & {"occupations", "imaginary_occupations"}:
            require_shape(f"hubbard/{key}/{name}", hubbard[name], (keys.count(key), *given))
    if (directions := basis.get("directions")) is not None:
        require_shape("basis/directions", directions, (3 * len(symbols),))
    for atom in basis.get("hole_atom", 0), terms.get("core_hole", {}).get("atom", 0):
        if not 0 <= atom < len(symbols):
            raise ValueError(f"the core hole is on atom {atom}, which the crystal lacks")
    if "directions" in terms:
        require_shape("directions", terms["directions"]["vectors"], (len(symbols), 3))
    _require_shapes("potential", record["potential"], shapes)
    _require_shapes("density", record["density"], dict.fromkeys(("input", "output", "next"), shapes))


def _require_shapes(place: str, group: Record, shapes: Record) -> None:
    """The group "variables" is checked when it is read, since the code of a user's term decides its members."""
    if group.keys() - {"variables"} != shapes.keys():
        raise ValueError(f"{place} holds {sorted(group)}, and the model needs {sorted(shapes)}")
    for name, shape in shapes.items():
        require = _require_shapes if isinstance(shape, dict) else require_shape
        require(f"{place}/{name}", group[name], shape)
