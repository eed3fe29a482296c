"""The moments in a magnetic CIF."""

import numpy as np
from jaxtyping import Float

from .cif_syntax import UNKNOWN, Block, column
from .fields import parse_number

_COMPONENTS = {
    "crystalaxis": ("x", "y", "z"),
    "cartn": ("x", "y", "z"),
    "spherical": ("modulus", "polar", "azimuthal"),
}


def site_moments(block: Block, cell: Float[np.ndarray, "3 3"]) -> dict[str, Float[np.ndarray, "3"]]:
    """Cartesian vectors in Bohr magnetons, by the label of their site."""
    if not column(block, *(tag for tag in block if "_atom_site_moment" in tag and not tag.endswith("label"))):
        return {}
    sites = column(block, "_atom_site_label")
    labels = column(block, "_atom_site_moment_label") or sites
    if not labels or set(labels) - set(sites) or len(set(labels)) < len(labels):
        raise ValueError("the moments do not match the sites; give each the _atom_site_label of one site")
    for kind, components in _COMPONENTS.items():
        tags = [f"_atom_site_moment_{kind}_{component}" for component in components]
        if column(block, *tags) and all(len(block.get(tag, [])) == len(labels) for tag in tags):
            values = np.array([[0 if x in UNKNOWN else parse_number(x) for x in block[tag]] for tag in tags])
            return dict(zip(labels, _cartesian(kind, values, cell)))
    raise ValueError("the moments lack components; give _atom_site_moment.crystalaxis_x, _y and _z")


def _cartesian(
    kind: str, values: Float[np.ndarray, "3 site"], cell: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, "site 3"]:
    if kind == "crystalaxis":  # along unit vectors
        return values.T @ (cell / np.linalg.norm(cell, axis=1, keepdims=True))
    if kind == "spherical":
        polar, azimuth = np.radians(values[1:])
        values = values[0] * [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    return values.T
