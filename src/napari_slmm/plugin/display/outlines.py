"""Outlines as hairlines between voxels. napari's own would cover each region's rim."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Labels

_OPACITY = 0.5


def is_hairline(layer: Any) -> bool:
    return isinstance(layer, Labels) and bool(layer.contour) and layer.opacity == 0


def can_be_hairline(layer: Any) -> bool:
    return layer.ndim == 3 and isinstance(layer.data, np.ndarray)


def reveal(layer: Any) -> None:
    """Give a layer back to napari, as painting needs."""
    if isinstance(layer, Labels) and layer.opacity == 0:
        layer.opacity, layer.contour = _OPACITY, 0


def edges_of(layer: Any, point: Sequence[float], axis: int) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, 3): the ends in the world of each edge in a plane; and a label that each bounds."""
    index = round(layer.world_to_data(point[-3:])[axis])
    if not 0 <= index < layer.data.shape[axis]:
        return np.empty((0, 2, 3)), np.empty(0, int)
    plane = np.pad(np.moveaxis(layer.data, axis, 0)[index], 1)
    is_level, is_upright = plane[1:] != plane[:-1], plane[:, 1:] != plane[:, :-1]
    level = np.argwhere(is_level)[:, None] + [[-0.5, -1.5], [-0.5, -0.5]]
    upright = np.argwhere(is_upright)[:, None] + [[-1.5, -0.5], [-0.5, -0.5]]
    labels = [
        np.maximum(plane[1:], plane[:-1])[is_level],
        np.maximum(plane[:, 1:], plane[:, :-1])[is_upright],
    ]
    ends = np.insert(np.concatenate([level, upright]), axis, index, axis=2)
    corner, *steps = (np.array(layer.data_to_world(one)) for one in np.eye(4, 3, -1))
    return corner + ends @ (steps - corner), np.concatenate(labels)
