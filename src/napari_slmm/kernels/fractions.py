"""Tissue fractions as CSR matrices (voxels, columns): from a label map, and loops over them."""

import numpy as np
from numba import njit
from scipy import sparse

from napari_slmm.core.grid import Grid
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.volume import Volume
from napari_slmm.kernels.domain import as_rows
from napari_slmm.kernels.loops import HELPER, OPTIONS
from napari_slmm.kernels.threads import run_split

NEGLIGIBLE = 1e-3
"""A smaller fraction of a voxel than this is rounding."""
AT_ONCE = 4
# Sums are made in so many parts, whatever the number of threads.
_PARTS = 8


def column_sums(fractions: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    """S' rows': (columns, R), in float64, from `fractions` S (N, columns) and `rows` (R, N)."""
    entries, found = (fractions.indptr, fractions.indices, fractions.data), []
    for first in range(0, len(rows), AT_ONCE):
        some = as_rows(rows[first : first + AT_ONCE])
        sums = np.zeros((_PARTS, fractions.shape[1], AT_ONCE))
        run_split(_sum_columns, _PARTS, *entries, some, sums)
        found.append(sums.sum(axis=0)[:, : len(some)])
    return np.hstack(found)


@njit(**OPTIONS)
def _sum_columns(
    first: int,
    last: int,
    ends: np.ndarray,
    columns: np.ndarray,
    fractions: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[part] += (rows @ S).T for a CSR matrix S, over equal parts of its voxels, in float64.

    It takes AT_ONCE rows, since each sum must wait for the one before. The last may stand for more.
    """
    n_rows, size = rows.shape
    a, b, c, d = rows[0], rows[min(1, n_rows - 1)], rows[min(2, n_rows - 1)], rows[n_rows - 1]
    for part in range(first, last):
        sums = out[part]
        for voxel in range(part * size // len(out), (part + 1) * size // len(out)):
            at = np.uint64(voxel)
            p, q, r, s = a[at], b[at], c[at], d[at]
            for entry in range(np.uint64(ends[at]), np.uint64(ends[at + np.uint64(1)])):
                column, fraction = np.uint64(columns[entry]), fractions[entry]
                sums[column, 0] += fraction * p
                sums[column, 1] += fraction * q
                sums[column, 2] += fraction * r
                sums[column, 3] += fraction * s


@njit(**OPTIONS)
def merge_entries(
    voxels: np.ndarray, keys: np.ndarray, fractions: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the fractions of each key in each voxel, and fill in `ends`. `voxels` must ascend."""
    merged_keys = np.empty(keys.size, np.int64)
    merged = np.empty(keys.size, np.float32)
    entry, count = 0, 0
    for voxel in range(ends.size - 1):
        ends[voxel] = count
        while entry < voxels.size and voxels[entry] == voxel:
            if fractions[entry] > NEGLIGIBLE:
                slot = ends[voxel]
                while slot < count and merged_keys[slot] != keys[entry]:
                    slot += 1
                if slot == count:
                    merged_keys[slot], merged[slot] = keys[entry], 0
                    count += 1
                merged[slot] += fractions[entry]
            entry += 1
    ends[-1] = count
    return merged_keys[:count], merged[:count]


@njit(**OPTIONS)
def divide_fractions(
    compartments: tuple[np.ndarray, np.ndarray, np.ndarray],
    areas: tuple[np.ndarray, np.ndarray, np.ndarray],
    affinity: np.ndarray,
    sizes: np.ndarray,
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Divide each compartment's part of a voxel among the areas, by theirs times the `affinity`.

    The last area is what the others leave of a voxel. `sizes` (compartments, areas) gets the sums,
    and `out` each entry's voxel, compartment, area and fraction. Returns the number of entries.
    """
    (ends, columns, fractions), (area_ends, area_columns, rooms) = compartments, areas
    count, last = 0, affinity.shape[1] - 1
    for voxel in range(ends.size - 1):
        low, high, rest = area_ends[voxel], area_ends[voxel + 1], 1.0
        for other in range(low, high):
            rest -= rooms[other]
        for entry in range(ends[voxel], ends[voxel + 1]):
            compartment, begun, total = columns[entry], count, 0.0
            for other in range(low, high + (rest > 10 * NEGLIGIBLE)):
                area = area_columns[other] if other < high else last
                claim = (rooms[other] if other < high else rest) * affinity[compartment, area]
                out[0][count], out[1][count], out[2][count] = voxel, compartment, area
                out[3][count] = claim
                total += out[3][count]
                count += 1
            for new in range(begun, count):
                out[3][new] *= fractions[entry] / total
                sizes[compartment, out[2][new]] += out[3][new]
    return count


@njit(**OPTIONS)
def slope_along(
    first: int, last: int, rows: np.ndarray, steps: np.ndarray, near: np.ndarray, out: np.ndarray
) -> None:
    """Out = the sum over axes of `steps` (3, N) times the difference between the neighbours."""
    for row in range(rows.shape[0]):
        values, target = rows[row], out[row]
        for voxel in range(first, last):
            total = np.float32(0)
            for axis in range(3):
                rise = values[near[2 * axis + 1, voxel]] - values[near[2 * axis, voxel]]
                total += steps[axis, voxel] * rise
            target[voxel] = total


# No voxel holds more labels than this.
_SLOTS = 12
_PLANES = 32


def place_labels(
    atlas: Volume, grid: Grid, motion: np.ndarray | None = None
) -> tuple[np.ndarray, sparse.csr_array]:
    """The labels other than 0, and their fractions (voxels, labels), once moved by `motion`.

    Voxels are counted through the grid's (z, y, x) stack. Each is taken as a box along the label
    map's axes, which is exact unless the two are tilted against each other.
    """
    present = np.array([label for label in atlas.label_sizes if label], np.int32)
    labels = atlas.whole_labels()
    affine = atlas.affine if motion is None else motion @ atlas.affine
    mapping = (np.linalg.inv(affine) @ grid.canonical.affine)[:3, [2, 1, 0, 3]]
    if labels.flags.f_contiguous:
        labels, mapping = labels.T, mapping[::-1]
    source = (np.require(labels, np.int32, ["C", "W"]), np.ascontiguousarray(mapping.round(6)))
    half = np.linalg.norm(source[1][:, :3], axis=1) / 2
    counts = np.zeros(grid.canonical.shape[::-1], np.int32)
    room = (min(_PLANES, len(counts)), counts[0].size * _SLOTS)
    slots, weights = np.empty(room, np.int32), np.empty(room, np.float32)
    found, fractions = [], []
    for start in range(0, len(counts), _PLANES):
        checkpoint()
        planes = counts[start : start + _PLANES]
        run_split(_fill_boxes, len(planes), start, *source, present, half, slots, weights, planes)
        for plane, used in enumerate(planes.sum(axis=(1, 2))):
            found.append(slots[plane, :used].copy())
            fractions.append(weights[plane, :used].copy())
    ends = np.zeros(counts.size + 1, np.int32)
    np.cumsum(counts, out=ends[1:])
    entries = (np.concatenate(fractions), np.concatenate(found), ends)
    return present, sparse.csr_array(entries, shape=(counts.size, len(present)))


@njit(**OPTIONS)
def _fill_boxes(
    first: int,
    last: int,
    start: int,
    labels: np.ndarray,
    mapping: np.ndarray,
    present: np.ndarray,
    half: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
) -> None:
    """For planes from `start` on: each voxel's count of labels, their columns and fractions."""
    low, high = np.empty(3), np.empty(3)
    own, parts = np.empty(_SLOTS, np.int32), np.empty(_SLOTS, np.float32)
    per_volume = 1 / (8 * half[0] * half[1] * half[2])
    # Neighbours mostly have one label, whose column is then looked up once.
    latest, column = 0, 0
    for plane in range(first, last):
        entry = 0
        for y, x in np.ndindex(counts.shape[1], counts.shape[2]):
            for axis in range(3):
                at = (
                    mapping[axis, 0] * (start + plane) + mapping[axis, 1] * y + mapping[axis, 2] * x
                )
                at += mapping[axis, 3] + 0.5
                low[axis] = max(at - half[axis], 0.0)
                high[axis] = min(at + half[axis], labels.shape[axis])
            if high[0] <= low[0] or high[1] <= low[1] or high[2] <= low[2]:
                continue
            for slot in range(_labels_in_box(labels, low, high, own, parts)):
                if own[slot] and parts[slot] * per_volume > NEGLIGIBLE:
                    if own[slot] != latest:
                        latest, column = own[slot], np.searchsorted(present, own[slot])
                    slots[plane, entry], weights[plane, entry] = column, parts[slot] * per_volume
                    counts[plane, y, x] += 1
                    entry += 1


@njit(**HELPER)
def _labels_in_box(
    labels: np.ndarray, low: np.ndarray, high: np.ndarray, own: np.ndarray, parts: np.ndarray
) -> int:
    """How many there are. `own` gets them, and `parts` how many voxels of each the box covers."""
    i0, j0, k0 = np.uint64(low[0]), np.uint64(low[1]), np.uint64(low[2])
    i1, j1 = np.uint64(np.ceil(high[0])), np.uint64(np.ceil(high[1]))
    k1 = np.uint64(np.ceil(high[2]))
    own[0], others = labels[i0, j0, k0], 0
    for i in range(i0, i1):
        for j in range(j0, j1):
            for k in range(k0, k1):
                others |= labels[i, j, k] ^ own[0]
    if not others:
        parts[0] = (high[0] - low[0]) * (high[1] - low[1]) * (high[2] - low[2])
        return 1
    used = 0
    for i in range(i0, i1):
        depth = min(i + 1.0, high[0]) - max(float(i), low[0])
        for j in range(j0, j1):
            area = depth * (min(j + 1.0, high[1]) - max(float(j), low[1]))
            for k in range(k0, k1):
                label, slot = labels[i, j, k], 0
                if label == 0:
                    continue
                while slot < used and own[slot] != label:
                    slot += 1
                if slot == used < _SLOTS:
                    own[slot], parts[slot], used = label, 0, used + 1
                if slot < used:
                    parts[slot] += area * (min(k + 1.0, high[2]) - max(float(k), low[2]))
    return used
