"""Force constants on a mesh of wave vectors, from small supercells that each hold a few of them.

Lloyd-Williams and Monserrat, Phys. Rev. B 92, 184301 (2015). A wave vector q is periodic in the lattice of all
vectors R with a whole q . R. Its cell holds as many primitive cells as the least common denominator of q.

A lattice is given by its rows, in units of the primitive cell. A mesh of wave vectors is given by its *period*, the
lattice in which all of them are periodic: diag(n) for an n1 x n2 x n3 mesh of the primitive cell.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from ase.geometry import minkowski_reduce
from jaxtyping import Complex, Float, Int

from jlapw.basis.symmetry import cartesian

if TYPE_CHECKING:
    from phonopy import Phonopy

Lattice = Int[np.ndarray, "3 3"]
Constants = Float[np.ndarray, "site atom 3 3"]  # Phi, from each site of the primitive cell
_CANDIDATES = 14  # the shortest vectors of each order, from which a cell is chosen
_REACH = 16  # multiples of each shortest vector of a lattice, within which they are sought


class SmallCell(NamedTuple):
    lattice: Lattice
    kpts: tuple[int, ...]


def _is_whole(values: np.ndarray) -> np.ndarray:
    return (abs(values - np.round(values)) < 1e-8).all(axis=-1)


def _orders(vectors: Float[np.ndarray, "n 3"], count: int) -> Int[np.ndarray, " n"]:
    """The least common denominator of each vector's fractions, whose denominators divide `count`."""
    return count // np.gcd(np.gcd.reduce(np.round(vectors * count).astype(int), axis=1), count)


def _cells(lattice: Lattice) -> int:
    return round(abs(np.linalg.det(lattice)))


def wave_vectors(period: Lattice) -> Float[np.ndarray, "q 3"]:
    """The mesh, with each coordinate in [0, 1)."""
    count = _cells(period)
    found = np.zeros((1, 3), int)
    steps = np.round(np.linalg.inv(period).T * count).astype(int)
    for step, order in zip(steps, _orders(steps / count, count)):
        found = np.unique((found + np.arange(order)[:, None, None] * step).reshape(-1, 3) % count, axis=0)
    return found / count


def _places(points: Float[np.ndarray, "n 3"], mesh: Float[np.ndarray, "q 3"]) -> Int[np.ndarray, " n"]:
    """Of each point in `wave_vectors`, which are sorted; -1 if it is none of them."""
    count = len(mesh)
    keys, known = (np.round(x * count).astype(int) % count @ [count**2, count, 1] for x in (points, mesh))
    places = np.searchsorted(known, keys) % count
    return np.where(_is_whole(points * count) & (known[places] == keys), places, -1)


def _lattice_of(point: Float[np.ndarray, "3"], order: int, cell: np.ndarray) -> Lattice:
    """The shortest basis of the vectors s with a whole s . point, by Euclid's algorithm on the numerators."""
    rows = np.eye(3, dtype=int)
    numerators = np.round(point * order).astype(int) % order
    for other in 1, 2:
        while rows[other] @ numerators:
            rows[0] -= (rows[0] @ numerators) // (rows[other] @ numerators) * rows[other]
            rows[[0, other]] = rows[[other, 0]]
    rows[0] *= order
    return minkowski_reduce(rows @ cell)[1] @ rows


def _short_vectors(lattice: Lattice, cell: np.ndarray) -> Int[np.ndarray, "n 3"]:
    """Of a reduced lattice, by rising length: the shortest in each direction, and one of each pair +-s."""
    reach = max(2 * _cells(lattice), 4)  # in the cell's own shortest vectors
    shortest = minkowski_reduce(cell)[1]
    multiples = np.indices((2 * _REACH + 1,) * 3).reshape(3, -1).T - _REACH
    multiples = multiples[np.gcd.reduce(multiples, axis=1) == 1]
    own = multiples @ np.round(lattice @ np.linalg.inv(shortest)).astype(int)
    keys = own @ (2 * reach + 1) ** np.array([2, 1, 0])
    kept = (abs(own).max(axis=1) <= reach) & (keys > 0)
    vectors = own[kept] @ shortest
    return vectors[np.lexsort((keys[kept], np.linalg.norm(vectors @ cell, axis=1).round(8)))]


def _cell_for(point: Float[np.ndarray, "3"], order: int, cell: np.ndarray, k_period: Lattice) -> SmallCell:
    """The most compact cell that holds `point`, among those in which the k-points form a mesh along the axes.

    Its mesh along a vector s has the least m for which m s lies in `k_period`. The product of the three is least if
    the mesh has the very points of the primitive cell's. Any other choice adds to those.
    """

    def meshes_along(vectors: Int[np.ndarray, "n 3"]) -> Int[np.ndarray, " n"]:
        return _orders(vectors @ np.linalg.inv(k_period), _cells(k_period))

    compact = _lattice_of(point, order, cell)
    vectors = _short_vectors(compact, cell)
    counts = meshes_along(vectors)
    vectors = np.concatenate([*(vectors[counts == n][:_CANDIDATES] for n in np.unique(counts)), compact])

    def cells_with(first: int) -> Int[np.ndarray, "cell 3"]:
        """The indices of three vectors that span the lattice, of which `first` is the lowest."""
        volumes = abs(np.cross(vectors[first], vectors) @ vectors.T)
        pairs = np.argwhere(np.triu(volumes == order))
        return np.insert(pairs[pairs[:, 0] > first], 0, first, axis=1)

    triples = np.concatenate([cells_with(first) for first in range(len(vectors))])
    meshes = meshes_along(vectors)[triples]
    boxes = np.linalg.norm(vectors @ cell, axis=1)[triples].prod(axis=1).round(6)  # the grids grow with this
    best = np.lexsort((boxes, meshes.prod(axis=1)))[0]
    lattice = vectors[triples[best]]
    return SmallCell(lattice * round(np.sign(np.linalg.det(lattice))), tuple(meshes[best].tolist()))


def small_cells(
    cell: Float[np.ndarray, "3 3"], rotations: Int[np.ndarray, "op 3 3"], q_period: Lattice, k_period: Lattice
) -> list[SmallCell]:
    """Cells that hold one image of each wave vector of the mesh. The largest come first, and spare most others."""
    mesh = wave_vectors(q_period)
    orders = _orders(mesh, len(mesh))
    covered = np.zeros(len(mesh), bool)
    cells = []
    for index in np.argsort(-orders, kind="stable"):
        if not covered[index]:
            cells.append(_cell_for(mesh[index], int(orders[index]), cell, k_period))
            places = _places((wave_vectors(cells[-1].lattice) @ rotations).reshape(-1, 3), mesh)
            covered[places[places >= 0]] = True
    return cells


def _sites(phonons: "Phonopy") -> tuple[Int[np.ndarray, " atom"], Float[np.ndarray, "site atom 3"]]:
    """For each atom of the supercell: its site in the primitive cell, and its fractional offset from each site."""
    primitive = phonons.primitive
    fractional = phonons.supercell.positions @ np.linalg.inv(primitive.cell)
    sites = np.array([primitive.p2p_map[atom] for atom in primitive.s2p_map])
    return sites, fractional - fractional[primitive.p2s_map, None]


def _transform(phonons: "Phonopy", point: Float[np.ndarray, "3"]) -> Complex[np.ndarray, "site site 3 3"]:
    """C_ab(q) = sum over the copies j of b of Phi(a, j) exp(2 pi i q . (x_j - x_a)), for a q that the cell holds."""
    sites, offsets = _sites(phonons)
    phases = np.exp(2j * np.pi * offsets @ point)
    constants = np.asarray(phonons.force_constants)
    return np.einsum("aj,jb,ajxy->abxy", phases, np.eye(len(offsets))[sites], constants)


def joined_force_constants(whole: "Phonopy", parts: Sequence["Phonopy"]) -> Constants:
    """Of the supercell of `whole`, from those of the `small_cells`. Each C(q) is the mean of all its images.

    An operation with the rotation R takes C_ab(q) to C_a'b'(R q) = R C_ab(q) R^T.
    """
    mesh = wave_vectors(whole.supercell_matrix.T)
    symmetry = whole.primitive_symmetry
    rotations = np.asarray(symmetry.symmetry_operations["rotations"])
    operations = rotations, cartesian(rotations, whole.primitive.cell), symmetry.atomic_permutations
    sites, offsets = _sites(whole)
    between = offsets[:, whole.primitive.p2s_map]
    sums = np.zeros((len(mesh), len(offsets), len(offsets), 3, 3), complex)
    counts = np.zeros(len(mesh))
    for part in parts:
        for point in wave_vectors(part.supercell_matrix.T):
            matrix = _transform(part, point)
            for rotation, turn, images in zip(*operations):
                image = point @ np.linalg.inv(rotation)
                if (place := _places(image[None], mesh)[0]) >= 0:
                    turned = np.empty_like(matrix)
                    turned[np.ix_(images, images)] = turn @ matrix @ turn.T
                    phases = np.exp(2j * np.pi * between @ (mesh[place] - image))  # of a reciprocal vector
                    sums[place] += turned * phases[..., None, None]
                    counts[place] += 1
    constants = np.zeros((*offsets.shape[:2], 3, 3))
    for point, matrix, count in zip(mesh, sums, counts):
        constants += (np.exp(-2j * np.pi * offsets @ point)[..., None, None] * matrix[:, sites]).real / count
    return constants / len(mesh)


def harmonic_forces(phonons: "Phonopy", constants: Constants) -> Float[np.ndarray, "displacement atom 3"]:
    """-Phi u for each of phonopy's displacements. It moves only the first copy of a site."""
    sites = phonons.primitive.p2p_map
    return np.array([-np.array(step) @ constants[sites[atom]] for atom, *step in phonons.displacements])  # type: ignore[union-attr]
