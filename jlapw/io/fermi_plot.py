"""The picture of a Fermi surface: each sheet in the first Brillouin zone, by marching tetrahedra."""

import itertools
from typing import Any

import numpy as np
from ase.geometry import minkowski_reduce
from jaxtyping import Float

from jlapw.properties.bands.fermi_surface import FermiSurface

Triangles = Float[np.ndarray, "triangle 3 3"]
_POINTS = 44  # along each axis of the box around the zone
_COLUMNS = 3
# The edges that the surface cuts, as triangles, with 1, 2 or 3 of a tetrahedron's sorted corners below it.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def _zone(reciprocal: Float[np.ndarray, "3 3"]) -> tuple[Float[np.ndarray, "face 3"], list[np.ndarray]]:
    """The lattice vector behind each face, and the corners of that face in turn."""
    from scipy.spatial import Voronoi  # slow to import

    lattice = np.array(list(itertools.product((0, 1, -1, 2, -2), repeat=3))) @ minkowski_reduce(reciprocal)[0]
    cells = Voronoi(lattice)
    ridges = zip(cells.ridge_points, cells.ridge_vertices)
    own = [(max(pair), corners) for pair, corners in ridges if 0 in pair]
    return lattice[[other for other, _ in own]], [cells.vertices[[*each, each[0]]] for _, each in own]


def _triangles(points: Float[np.ndarray, "x y z 3"], values: Float[np.ndarray, "x y z"]) -> Triangles:
    """Where `values` vanish."""
    strides = np.array([values[0].size, values.shape[2], 1])
    ways = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    origins = np.arange(values.size).reshape(values.shape)[:-1, :-1, :-1]
    corners = (origins.reshape(-1, 1, 1) + ways).reshape(-1, 4)
    flat = values.ravel()
    below = np.sum(flat[corners] < 0, axis=1)
    found = []
    for count, cuts in _CUTS.items():
        own = corners[below == count]
        ends = np.take_along_axis(own, flat[own].argsort(axis=1), axis=1)[:, cuts].reshape(-1, 3, 2)
        low, high = np.moveaxis(flat[ends], 2, 0)
        start, stop = np.moveaxis(points.reshape(-1, 3)[ends], 2, 0)
        found.append(start + (low / (low - high))[..., None] * (stop - start))
    return np.concatenate(found)


def sheet_triangles(surface: FermiSurface, sheet: int) -> Triangles:
    """Cartesian, in the first zone. A periodic spline refines the mesh."""
    from scipy.ndimage import map_coordinates  # slow to import

    normals, faces = _zone(surface.reciprocal)
    energies = surface.energies[sheet]
    lines = [np.linspace(-x, x, _POINTS) for x in 1.02 * abs(np.concatenate(faces)).max(axis=0)]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    places = np.moveaxis(points @ np.linalg.inv(surface.reciprocal) * energies.shape, -1, 0)
    triangles = _triangles(points, map_coordinates(energies, places, mode="grid-wrap") - surface.fermi_energy)
    for normal in normals:  # what lies partly beyond a face is pushed back onto it
        beyond = triangles @ normal / (normal @ normal) - 0.5
        triangles = (triangles - beyond.clip(0)[..., None] * normal)[beyond.min(axis=1) < 0]
    return triangles


def draw_fermi_surface(axes: Any, surface: FermiSurface) -> None:
    """One panel for each sheet, in place of `axes`."""
    from matplotlib.colors import to_rgb
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    figure = axes.figure
    faces = _zone(surface.reciprocal)[1]
    count = len(surface.bands)
    figure.suptitle(axes.get_title())
    axes.remove()
    rows = -(-count // _COLUMNS)
    columns = min(count, _COLUMNS)
    figure.set_size_inches(max(3.2 * columns, 4.8), max(3.3 * rows, 4.8 if count == 1 else 0))
    for sheet, name in enumerate(surface.names):
        panel = figure.add_subplot(rows, columns, sheet + 1, projection="3d")
        triangles = sheet_triangles(surface, sheet)
        normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        light = abs(normals @ [0.75, 0.1, 0.65]) / (np.linalg.norm(normals, axis=1) + 1e-300)
        colours = np.outer(0.45 + 0.55 * light.clip(max=1), to_rgb(f"C{sheet}"))
        panel.add_collection3d(Poly3DCollection(triangles, facecolors=colours, lw=0, antialiased=False))
        for face in faces:
            panel.plot(*face.T, color="grey", lw=0.7)
        reach = abs(np.concatenate(faces)).max(axis=0)
        panel.set(title=name, **{f"{axis}lim": (-x, x) for axis, x in zip("xyz", reach)})
        panel.set_box_aspect(reach, zoom=1.3)
        panel.view_init(22, 28)
        panel.set_axis_off()
