"""A person's segmentation as a whole head: the layers and veins that its file leaves out."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from napari_slmm.core.grid import Grid
from napari_slmm.core.volume import Volume
from napari_slmm.simulation import anatomy

# As PETSurfer's gtmseg numbers them. It has no label for veins.
AIR_CAVITY = 130
SKULL = 165
OUTER_CSF = 257
SCALP = 258
VEIN = 32000
VENTRICLES = (4, 5, 14, 15, 43, 44, 72)
CSF = 24
NOT_BRAIN = (0, AIR_CAVITY, SKULL, OUTER_CSF, SCALP, VEIN)
CEREBRAL_WHITE = (2, 41)
# In mm from the brain: 2.5 of CSF, 6 of skull and 6.5 of scalp.
_LAYERS = ((2.5, OUTER_CSF), (8.5, SKULL), (15.0, SCALP))
_MARGIN_MM = 20
_VEIN_RADIUS_MM = 3.5
# The corners of the box around MNI152's brain, for which the veins were drawn.
_MNI_BOX = np.array([[-72.0, -106.0, -72.0], [72.0, 73.0, 78.0]])


@dataclass(frozen=True, eq=False)
class Body:
    """`labels` lie on a `grid` of 1 mm along R, A and S."""

    labels: np.ndarray
    grid: Grid

    @property
    def brain(self) -> np.ndarray:
        return ~np.isin(self.labels, NOT_BRAIN)

    def scanner_grid(self, voxel_size: float) -> Grid:
        shape = np.ceil(np.array(self.grid.shape) / voxel_size).astype(int)
        affine = np.diag([voxel_size] * 3 + [1.0])
        affine[:3, 3] = self.grid.affine[:3, 3] + (voxel_size - 1) / 2
        return Grid(tuple(shape), affine)

    def mixing(self, grid: Grid) -> sparse.csc_array:
        """The fraction of each of the scanner's voxels that each voxel of 1 mm fills."""
        overlaps = []
        for n_fine, n, size in zip(self.grid.shape, grid.shape, grid.voxel_size, strict=True):
            edges = np.clip(size * np.arange(n + 1)[:, None] - np.arange(n_fine), 0, 1)
            overlaps.append(sparse.csc_array(np.diff(edges, axis=0).astype(np.float32) / size))
        return sparse.kron(sparse.kron(overlaps[0], overlaps[1]), overlaps[2], "csc").astype(
            np.float32
        )


def whole_head(segmentation: Volume) -> Body:
    """From a label map in which everything but `NOT_BRAIN` lies within the brain's surface."""
    labels = segmentation.whole_labels()
    source = segmentation.grid
    corners = np.argwhere(~np.isin(labels[::2, ::2, ::2], NOT_BRAIN)) * 2
    places = corners @ source.affine[:3, :3].T + source.affine[:3, 3]
    low, high = np.floor(places.min(axis=0)), np.ceil(places.max(axis=0))
    affine = np.eye(4)
    affine[:3, 3] = low - _MARGIN_MM
    grid = Grid(tuple((high - low + 2 * _MARGIN_MM) // 2 * 2), affine)
    head = Volume(labels, source.affine).values_on(grid, order=0).astype(np.int32)
    brain = ~np.isin(head, NOT_BRAIN)
    cranium = ndimage.binary_fill_holes(brain | (head == OUTER_CSF))
    depth = ndimage.distance_transform_edt(~cranium)
    for thickness, label in _LAYERS:
        head[(head == 0) & (depth <= thickness)] = label
    head[_veins(grid, low, high) & ~brain & (head != 0)] = VEIN
    return Body(head, grid)


def _veins(grid: Grid, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    stretch = np.diff(_MNI_BOX, axis=0)[0] / (high - low)
    to_mni = np.diag([*stretch, 1.0])
    to_mni[:3, 3] = _MNI_BOX[0] - stretch * low
    return anatomy.vessel_map(Grid(grid.shape, to_mni @ grid.affine), _VEIN_RADIUS_MM) >= 0.5
