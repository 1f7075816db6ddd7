"""The network's class in each voxel of a T1, and how much gray and white matter that holds."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage, sparse

from napari_slmm.core.grid import Grid, coarsened, enlarged
from napari_slmm.core.progress import checkpoint, report
from napari_slmm.core.volume import Volume
from napari_slmm.preparation.noise import robust_sd, sample
from napari_slmm.preparation.segmentation.network import MeshNet
from napari_slmm.preparation.segmentation.upright import GRID, Upright, upright

NEITHER, GRAY, WHITE = range(3)
# In the network's order: FreeSurfer's labels on the left and the right, the tissue, and a factor on
# the probability. The network draws most structures smaller than FreeSurfer does, and with these
# factors their volumes agree in the two people of development. The cortex's is that which leaves
# its corrected values unbiased.
_STRUCTURES = (
    (0, 0, NEITHER, 1.0),
    (2, 41, WHITE, 1.0),  # Cerebral white matter
    (4, 43, NEITHER, 1.0),  # Ventricles
    (7, 46, WHITE, 2.0),  # Cerebellar white matter
    (8, 47, GRAY, 3.8),  # Cerebellar cortex
    (10, 49, GRAY, 1.1),  # Thalamus
    (11, 50, GRAY, 1.2),  # Caudate
    (12, 51, GRAY, 1.5),  # Putamen
    (13, 52, GRAY, 1.8),  # Pallidum
    (16, 16, WHITE, 2.9),  # Brain stem
    (17, 53, GRAY, 1.4),  # Hippocampus
    (18, 54, GRAY, 6.0),  # Amygdala
    (24, 24, NEITHER, 1.0),  # CSF
    (26, 58, GRAY, 3.0),  # Accumbens
    (28, 60, WHITE, 3.3),  # Ventral diencephalon
    (2, 41, WHITE, 1.0),  # Corpus callosum
)
CEREBRAL_WHITE, VENTRICLE, _CEREBELLAR_CORTEX = 1, 2, 4
FIRST_PARCEL = len(_STRUCTURES)
_PARCELS = tuple((1000 + n, 2000 + n, GRAY, 1.6) for n in range(1, 36) if n != 4)
_TABLE = np.array([*_STRUCTURES, *_PARCELS])
LABELS = _TABLE[:, :2].astype(np.int16)
"""(classes, 2): on the left, and on the right."""
TISSUES = _TABLE[:, 2].astype(np.uint8)
_FACTORS = _TABLE[:, 3].astype(np.float32)
# Large parcels swallow small ones, so each is weighed by its volume to this power.
_BY_VOLUME = -0.25
# The brightness at which the network expects white matter.
_WHITE_LEVEL = 1.12
_AT_ONCE = 40_000
FULL = 255
"""A fraction of 1, as it is kept."""


@dataclass(frozen=True, eq=False)
class Classified:
    """`classes`, `gray` and `white` are bytes in a box of the T1's voxels, from its `corner` on.

    `from_mni`, `contrast` and `in_view` are as `Upright` has them. `explained` is the fraction of
    the image's variance in the brain that the tissues account for, and `ripples` is the SD of deep
    white matter over a few mm, as a fraction of its brightness.
    """

    classes: np.ndarray
    gray: np.ndarray
    white: np.ndarray
    corner: np.ndarray
    from_mni: np.ndarray
    contrast: float
    in_view: float
    explained: float
    ripples: float

    def grid_in(self, t1: Grid) -> Grid:
        return Grid(self.classes.shape, t1.affine @ from_matvec(np.eye(3), self.corner), t1.space)


def classify(t1: Volume, network: MeshNet, lesion: Volume | None) -> Classified:
    """A `lesion` that had to be painted over for the network gets no class."""
    report("Finding the brain in the T1")
    seen = upright(t1, lesion)
    features = network.features(
        _WHITE_LEVEL * seen.image, seen.domain, lambda done: report("Segmenting the T1", done)
    )
    rows = np.full(GRID.shape, -1, np.int32)
    rows[seen.domain] = np.arange(len(features))
    totals = _probabilities(network.logits(features[::50]))[:, FIRST_PARCEL:].sum(axis=0)
    by_volume = (totals + 1) ** np.float32(_BY_VOLUME)
    brain, explained, ripples = _surveyed(network, features, seen)

    to_upright = np.linalg.inv(GRID.affine) @ seen.pose @ t1.affine
    corner, is_near = _voxels_near(brain, to_upright, t1.grid)
    classes, gray, white = np.zeros((3, is_near.size), np.uint8)
    voxels, painted = np.flatnonzero(is_near), []
    for some in np.array_split(voxels, len(voxels) // _AT_ONCE + 1):
        checkpoint()
        places = apply_affine(
            to_upright, corner + np.transpose(np.unravel_index(some, is_near.shape))
        )
        # The logits are linear in the features, so borders fall between the upright voxels.
        chances = _probabilities(network.logits(_interpolated(features, rows, places)))
        painted.append(ndimage.map_coordinates(seen.painted, places.T, order=0))
        chances[painted[-1]] = np.arange(len(TISSUES)) == NEITHER
        fractions = _by_tissue(chances)
        gray[some], white[some] = np.rint(FULL * fractions[:, GRAY:]).T
        classes[some] = _chosen(chances, fractions.argmax(axis=1), by_volume)
    classes, gray, white = (one.reshape(is_near.shape) for one in (classes, gray, white))
    is_painted = np.zeros(is_near.size, bool)
    is_painted[voxels] = np.concatenate(painted)
    is_stray = _strays(classes, white, is_painted.reshape(is_near.shape), t1.grid)
    classes[is_stray] = gray[is_stray] = white[is_stray] = 0
    return Classified(
        classes, gray, white, corner, seen.from_mni, seen.contrast, seen.in_view, explained, ripples
    )


def _probabilities(logits: np.ndarray) -> np.ndarray:
    logits -= logits.max(axis=1, keepdims=True)
    chances = np.exp(logits, out=logits)
    chances *= _FACTORS
    chances /= chances.sum(axis=1, keepdims=True)
    return chances


def _by_tissue(chances: np.ndarray) -> np.ndarray:
    return chances @ np.eye(3, dtype=np.float32)[TISSUES]


def _chosen(chances: np.ndarray, tissue: np.ndarray, by_volume: np.ndarray) -> np.ndarray:
    """The likeliest class of the likeliest tissue. Parcels that share a voxel are all cortex."""
    parcels = chances[:, FIRST_PARCEL:]
    merged = np.column_stack([chances[:, :FIRST_PARCEL], parcels.sum(axis=1)])
    chosen = (merged * (TISSUES[: FIRST_PARCEL + 1] == tissue[:, None])).argmax(axis=1)
    is_cortex = chosen == FIRST_PARCEL
    chosen[is_cortex] += (parcels[is_cortex] * by_volume).argmax(axis=1)
    return chosen


# In mm from the white matter that hangs together. Cortex lies nearer, and the skull's marrow, which
# the network can take for a gyrus, further.
_CORTEX_REACH = 5.3
# Marrow hangs on the brain only by voxels that are less surely white matter than this.
_SURELY_WHITE = 0.75


def _strays(classes: np.ndarray, white: np.ndarray, lesion: np.ndarray, t1: Grid) -> np.ndarray:
    """Cortex and cerebral white matter that are no part of the brain."""
    parts = ndimage.label((white > _SURELY_WHITE * FULL) | lesion)[0]
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    is_main = sizes > 0.1 * sizes.max()
    if not is_main.any():
        return np.zeros(classes.shape, bool)
    grid = Grid(classes.shape, t1.affine)
    filled, coarse = coarsened(is_main[parts], grid, 2.0)
    distance = ndimage.distance_transform_edt(filled == 0, coarse.voxel_size).astype(np.float32)
    is_far = enlarged(distance, coarse, grid) > _CORTEX_REACH
    is_cerebrum = (classes >= FIRST_PARCEL) | (classes == CEREBRAL_WHITE) | (classes == 0)
    return is_far & is_cerebrum & ~ndimage.maximum_filter(classes == _CEREBELLAR_CORTEX, 3)


def _surveyed(
    network: MeshNet, features: np.ndarray, seen: Upright
) -> tuple[np.ndarray, float, float]:
    """The brain and its sulci in every other voxel, and `Classified`'s last two figures."""
    is_kept = np.zeros(GRID.shape, bool)
    is_kept[::2, ::2, ::2] = True
    domain = seen.domain[::2, ::2, ::2]
    fractions = np.zeros((*domain.shape, 3), np.float32)
    fractions[domain] = _by_tissue(_probabilities(network.logits(features[is_kept[seen.domain]])))
    # Dura and marrow that pass for brain lie apart from it.
    parts = ndimage.label(ndimage.binary_opening(fractions[..., GRAY:].sum(axis=3) > 0.5))[0]
    sizes = np.bincount(parts.ravel(), minlength=2)[1:]
    brain = np.isin(parts, 1 + np.flatnonzero(sizes > 0.05 * sizes.max()))
    brain = ndimage.binary_fill_holes(ndimage.binary_dilation(brain, np.ones((3, 3, 3))))
    deep = ndimage.binary_erosion(fractions[..., WHITE] > 0.8)
    if not deep.any():
        return brain, 0.0, 0.0
    inner = ndimage.binary_erosion(brain) & domain
    values = seen.image[::2, ::2, ::2][inner]
    left = values - fractions[inner] @ np.linalg.lstsq(fractions[inner], values)[0]
    fine = ndimage.gaussian_filter(seen.image, 0.8)[::2, ::2, ::2]
    around = (
        ndimage.gaussian_filter(fine * deep, 1.5)[deep]
        / ndimage.gaussian_filter(deep * 1.0, 1.5)[deep]
    )
    return (
        brain,
        float(1 - left.var() / values.var()),
        float(robust_sd(sample(fine[deep] - around))),
    )


def _voxels_near(
    brain: np.ndarray, to_upright: np.ndarray, t1: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """The corner of a box of the T1's voxels that holds the `brain`, and where that lies in it."""
    to_brain = np.diag([0.5, 0.5, 0.5, 1]) @ to_upright
    # The box also holds a lesion, for which there is no brain here.
    ends = apply_affine(np.linalg.inv(to_upright), list(product(*((0, n) for n in GRID.shape))))
    low = np.clip(np.floor(ends.min(axis=0)), 0, np.subtract(t1.shape, 1)).astype(int)
    high = np.clip(np.ceil(ends.max(axis=0)), low + 1, t1.shape).astype(int)
    mapping = to_brain @ from_matvec(np.eye(3), low)
    return low, ndimage.affine_transform(brain, mapping, output_shape=tuple(high - low), order=0)


def _interpolated(features: np.ndarray, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(n, channels) at `places` (n, 3) among the voxels, whose `rows` these are, or else -1."""
    low = np.floor(places).astype(np.intp)
    above = (places - low).astype(np.float32)
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    strides = np.array(rows.strides) // rows.itemsize
    columns = rows.take((low @ strides)[:, None] + corners @ strides, mode="clip")
    x, y, z = (np.column_stack([1 - one, one]) for one in above.T)
    weights = (x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]).reshape(-1, 8)
    weights *= columns >= 0
    entries = (weights.ravel(), columns.clip(0).ravel(), 8 * np.arange(len(places) + 1))
    return sparse.csr_array(entries, shape=(len(places), len(features))) @ features
