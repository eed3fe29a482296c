"""The labelled rows of a basis. A record holds no padding, and loading places each row by its label."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jlapw.atom.free_atom import free_atom
from jlapw.basis.basis import Basis

_CONTRACTED = 100  # in place of n, in the label of a channel


class Rows(NamedTuple):
    """The entries of an axis that are not padding."""

    places: Int[np.ndarray, " row"]
    labels: Int[np.ndarray, "row label"]

    def find(self, labels: Int[np.ndarray, "row label"]) -> Int[np.ndarray, " row"]:
        """The place of each of `labels`, which are the same rows in any order."""
        ours = np.lexsort(self.labels.T)
        theirs = np.lexsort(labels.T)
        if not np.array_equal(self.labels[ours], labels[theirs]):
            raise ValueError("the labels of an array do not match the basis")
        return self.places[ours][np.argsort(theirs)]


def _present(labels: Any, mask: Any) -> Rows:
    places = np.flatnonzero(mask)
    return Rows(places, np.asarray(labels)[places])


def _leading(labels: list[Any], width: int) -> Rows:
    return Rows(np.arange(len(labels)), np.array(labels, int).reshape(-1, width))


def field_wave_rows(basis: Basis) -> Rows:
    """Miller indices."""
    return _present(basis.waves.miller, basis.waves.mask)


def plane_wave_rows(basis: Basis) -> list[Rows]:
    """Miller indices, at each k."""
    return [_present(miller, mask) for miller, mask in zip(basis.kpoints.miller, basis.kpoints.mask)]


def local_orbital_rows(basis: Basis) -> Rows:
    """(atom, l, slot, m). Among the basis functions they follow the plane waves and their padding."""
    function, lm = basis.layout.rows[:, basis.layout.matched_rows :]
    atom, row = np.divmod(basis.local_rows, max(1, len(lm)))
    l, slot = basis.layout.functions[:, function[row]]
    places = basis.kpoints.mask.shape[1] + np.arange(len(row))
    return Rows(places, np.stack([atom, l, slot, lm[row] - l * (l + 1)], axis=1))


def sphere_rows(basis: Basis, kind: int) -> tuple[Rows, Rows, Rows]:
    """Radial functions (l, slot), their channels (0, n, -n for p1/2, or 100; l), and core states (n, l, kappa)."""
    element = basis.settings.elements[kind]
    functions = basis.layout.functions.T
    used = [slot < 2 + element.local_orbitals(l) for l, slot in functions]
    channels = [*((0, l) for l in range(basis.layout.lmax + 1)), *element.semicore]
    channels += [(-n, l) for n, l in element.p_half]
    channels += [(_CONTRACTED, l) for l in element.contracted]
    core = [(*o.shell, o.kappa) for o in free_atom(element.symbol).orbitals if o.shell in element.core]
    return _present(functions, used), _leading(channels, 2), _leading(core, 3)
