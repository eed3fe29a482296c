"""One discretisation for many crystals: the frames of a data set.

Each element has one radius and one valence in all of them, and they share the cutoffs. Frames with the same atoms in
the same order also share the mesh, the bands and the shapes of their arrays, and so their compiled programs.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from ase.data import atomic_numbers
from jaxtyping import Float

from jlapw.basis.assembly import Fields, assemble, chosen_waves
from jlapw.basis.outline import outline
from jlapw.basis.plane_waves import Room
from jlapw.basis.radii import closest_distances
from jlapw.basis.settings import Settings, choose_mesh, resolve_settings
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model

Keywords = dict[str, Any]  # of `Basis.build`

_SHARED = "rmt", "valence", "local_orbitals", "lmax_apw", "lmax_lapw", "lmax_potential", "gmax_potential"
_OF_ONE_CELL = "kpts", "kspacing", "kshift", "qpts", "bands"
_FAR = 1e3  # bohr: between atoms that never meet in a frame


class Frame(NamedTuple):
    """All that its basis is built from."""

    crystal: Crystal
    settings: Settings
    room: Room

    def fields(self) -> Fields:
        return assemble(self.crystal, self.settings, lambda *_: self.room)


def keywords_for(crystal: Crystal, keywords: Keywords) -> Keywords:
    """Without the labels that it lacks, in the tables by element and label."""
    names = {*crystal.symbols, *crystal.labels, *atomic_numbers}
    tables = {name: table for name, table in keywords.items() if isinstance(table, Mapping)}
    return keywords | {name: {k: x for k, x in table.items() if k in names} for name, table in tables.items()}


def _one_of_each(crystals: Sequence[Crystal]) -> tuple[Crystal, Float[np.ndarray, "kind kind"]]:
    """A crystal with one atom for each element and label, and the least distances between such atoms in any frame."""
    kinds = list(dict.fromkeys(kind for each in crystals for kind in zip(each.symbols, each.labels)))
    distances = np.full((len(kinds), len(kinds)), _FAR)
    for crystal in crystals:
        own = np.array([kinds.index(kind) for kind in zip(crystal.symbols, crystal.labels)])
        between = closest_distances(np.asarray(crystal.cell), np.asarray(crystal.positions))
        np.minimum.at(distances, (own[:, None], own), between)
    symbols, labels = zip(*kinds)
    return Crystal(np.eye(3), np.zeros((len(kinds), 3)), symbols, labels=labels), distances


def _own_settings(crystal: Crystal, model: Model | None, shared: Settings, keywords: Keywords) -> Settings:
    pinned = {name: shared.keywords()[name] for name in _SHARED}
    own = keywords_for(crystal, keywords | pinned)
    smallest = min(
        own["rmt"].get(label, own["rmt"].get(s)) for s, label in zip(crystal.symbols, crystal.labels)
    )
    own["rkmax"] = shared.k_max * smallest
    return resolve_settings(crystal, model=model, **own)


def _symmetry_of(crystal: Crystal, settings: Settings) -> bytes:
    group = outline(crystal, settings).group
    return (
        group.rotations.tobytes() + group.time_signs.tobytes() + (group.translations.round(4) % 1).tobytes()
    )


def _alike(
    crystals: list[Crystal], models: list[Model | None], shared: Settings, keywords: Keywords
) -> list[Frame]:
    """For frames of the same atoms. They keep their symmetry only if all have the same."""
    meshes = [
        choose_mesh(c, keywords.get("kpts"), keywords.get("kspacing"), shared.precision) for c in crystals
    ]
    keywords = keywords | {"kpts": tuple(np.max(meshes, axis=0).tolist()), "kspacing": None}
    settings = [_own_settings(crystal, model, shared, keywords) for crystal, model in zip(crystals, models)]
    first = _symmetry_of(crystals[0], settings[0])
    symmetry = settings[0].symmetry and all(_symmetry_of(*each) == first for each in zip(crystals, settings))
    bands = max(each.bands for each in settings)
    settings = [each._replace(symmetry=symmetry, bands=bands) for each in settings]
    rooms = (Room.of(*chosen_waves(c, s, outline(c, s))) for c, s in zip(crystals, settings))
    room = Room.largest(rooms)
    return [Frame(crystal, each, room) for crystal, each in zip(crystals, settings)]


def plan_frames(
    crystals: Sequence[Crystal], models: Sequence[Model | None], keywords: Keywords
) -> list[Frame]:
    """It builds no table. A frame that could have no basis of its own raises ValueError."""
    for index, (crystal, model) in enumerate(zip(crystals, models)):
        try:
            resolve_settings(crystal, model=model, **keywords_for(crystal, keywords))
        except ValueError as error:
            raise ValueError(f"Frame {index}: {error}") from None
    of_elements = {name: value for name, value in keywords.items() if name not in _OF_ONE_CELL}
    shared = resolve_settings(*_one_of_each(crystals), kpts=(1, 1, 1), **of_elements)
    groups: dict[Any, list[int]] = {}
    for index, crystal in enumerate(crystals):
        groups.setdefault((crystal.symbols, crystal.labels, crystal.noncollinear), []).append(index)
    frames: dict[int, Frame] = {}
    for members in groups.values():
        frames |= zip(
            members, _alike([crystals[i] for i in members], [models[i] for i in members], shared, keywords)
        )
    return [frames[index] for index in range(len(crystals))]


def fields_of_frames(frames: Sequence[Frame]) -> list[Fields]:
    """On the device. Frames share the tables that are the same for them, which are most of a small basis."""
    shared: dict[Any, Fields] = {}
    results = []
    for frame in frames:
        fields = frame.fields()
        key = frame.settings.elements, frame.settings.spinors
        if key not in shared:
            shared[key] = jax.device_put({name: fields[name] for name in ("tables", "gaunt")})
        results.append(fields | shared[key])
    return results
