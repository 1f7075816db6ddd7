"""MNI space: the template's grid, and the transform between it and a subject."""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from napari_slmm.core.grid import Grid, enlarged
from napari_slmm.core.progress import checkpoint
from napari_slmm.core.volume import Volume, looks_like_labels

SPACE = "MNI152NLin2009aSym"
"""As BIDS names it."""
MNI_CODE = 4
"""As NIfTI does."""
TEMPLATE_GRID = Grid((197, 233, 189), from_matvec(np.eye(3), (-98, -134, -72)), MNI_CODE)
WARP_GRID = Grid(
    (98, 116, 94), TEMPLATE_GRID.affine @ from_matvec(2 * np.eye(3), [0.5] * 3), MNI_CODE
)
"""Blocks of 2 mm of the template's voxels."""
# In MNI mm: two corners of a box around the brain.
_BRAIN_BOX = ((-80, -116, -76), (80, 80, 90))
_INVERSE_STEPS = 6
# In mm. The warp is smooth, so its inverse is only solved for this far apart.
_INVERSE_SPACING = 3.0


@dataclass(frozen=True, eq=False)
class MniTransform:
    """The point p of MNI space lies at `affine` @ (p + `displacement`(p)) in the subject's RAS mm.

    `displacement` (3, x, y, z) is in mm, on the `WARP_GRID`. `likeness` is the correlation between
    the template's tissues and the subject's, once those are carried there.
    """

    affine: np.ndarray
    displacement: np.ndarray
    likeness: float
    from_mri: np.ndarray = field(default_factory=lambda: np.eye(4))
    """How far the subject has been moved from where the MRI's file puts it."""

    def moved(self, matrix: np.ndarray) -> "MniTransform":
        """For the subject where a matrix in millimetres takes it."""
        return replace(self, affine=matrix @ self.affine, from_mri=matrix @ self.from_mri)

    @property
    def of_mri(self) -> "MniTransform":
        """For the subject where the MRI's file puts it."""
        return self.moved(np.linalg.inv(self.from_mri))

    def from_mni(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) in the subject's mm."""
        return apply_affine(self.affine, points + self._displacement_at(points))

    def to_mni(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) in MNI mm, by fixed-point iteration."""
        target = found = apply_affine(np.linalg.inv(self.affine), points)
        for _ in range(_INVERSE_STEPS):
            found = found + 0.7 * (target - found - self._displacement_at(found))
        return found

    def whole_displacement(self) -> np.ndarray:
        """(3, x, y, z): from each voxel of the `WARP_GRID` to its place in the subject."""
        points = centres_of(WARP_GRID)
        places = apply_affine(self.affine, points + np.moveaxis(self.displacement, 0, -1))
        return np.moveaxis(places - points, -1, 0)

    @classmethod
    def of_whole(
        cls, whole: np.ndarray, affine: np.ndarray, likeness: float, from_mri: np.ndarray
    ) -> "MniTransform":
        """From what `whole_displacement` gave."""
        points = centres_of(WARP_GRID)
        warped = apply_affine(np.linalg.inv(affine), points + np.moveaxis(whole, 0, -1))
        displacement = np.moveaxis(warped - points, -1, 0).astype(np.float32)
        return cls(affine, displacement, likeness, from_mri)

    def _displacement_at(self, points: np.ndarray) -> np.ndarray:
        at = apply_affine(np.linalg.inv(WARP_GRID.affine), points).T
        return np.column_stack([_sampled(one, at) for one in self.displacement])

    def carried(self, image: Volume) -> Volume:
        """An image of the subject's, on the template's grid. Labels keep their values."""
        carrier = Carrier.to_template(self, image.grid)
        return Volume(carrier.of_image(image), TEMPLATE_GRID.affine, image.name, space=MNI_CODE)

    def carried_back(self, image: Volume, grid: Grid) -> Volume:
        """An image in MNI space, on a `grid` of the subject's. Labels keep their values."""
        block = np.maximum(np.rint(_INVERSE_SPACING / grid.voxel_size), 1)
        coarse = Grid(
            tuple(np.ceil(grid.shape / block)),
            grid.affine @ from_matvec(np.diag(block), (block - 1) / 2),
        )
        points = centres_of(coarse).reshape(-1, 3)
        shifts = apply_affine(self.affine, self.to_mni(points)) - points
        carrier = Carrier.of(
            shifts.T.reshape(3, *coarse.shape).astype(np.float32),
            coarse,
            grid,
            Grid(image.grid.shape, self.affine @ image.affine),
        )
        return replace(image, data=carrier.of_image(image), affine=grid.affine, space=grid.space)

    def grid_around_brain(self) -> Grid:
        """Of 1 mm, in the subject's space and along the template's axes."""
        low, high = np.array(_BRAIN_BOX)
        # The nearest rotation, since a grid with a shear cannot be saved in every form.
        left, _, right = np.linalg.svd(self.affine[:3, :3])
        corners = apply_affine(self.affine, list(product(*zip(low, high, strict=True))))
        turned = corners @ (left @ right)
        origin = (left @ right) @ turned.min(axis=0)
        return Grid(tuple(np.ceil(np.ptp(turned, axis=0))), from_matvec(left @ right, origin))


def centres_of(grid: Grid) -> np.ndarray:
    """(x, y, z, 3) in mm."""
    return apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))


@dataclass(frozen=True, eq=False)
class Carrier:
    """Resamples images of one grid. The `filled` voxels of another lie `at` (3, n) its indices."""

    filled: np.ndarray
    at: np.ndarray

    @classmethod
    def to_template(cls, transform: MniTransform, grid: Grid) -> "Carrier":
        source = Grid(grid.shape, np.linalg.inv(transform.affine) @ grid.affine)
        return cls.of(transform.displacement, WARP_GRID, TEMPLATE_GRID, source)

    @classmethod
    def of(cls, shifts: np.ndarray, coarse: Grid, target: Grid, source: Grid) -> "Carrier":
        """The `shifts` (3, x, y, z) in mm lie on `coarse` blocks of the `target`'s voxels."""
        to_source = np.linalg.inv(source.affine)
        mapping = (to_source @ target.affine).astype(np.float32)
        indices = np.indices(target.shape, np.float32, sparse=True)
        filled, at = np.ones(target.shape, bool), []
        for axis, size in enumerate(source.shape):
            shift = np.tensordot(to_source[axis, :3].astype(np.float32), shifts, 1)
            place = enlarged(shift, coarse, target) + mapping[axis, 3]
            for step, index in zip(mapping[axis, :3], indices, strict=True):
                place += step * index
            filled &= (place > -0.5) & (place < size - 0.5)
            at.append(place)
        return cls(filled, np.array([place[filled] for place in at]))

    @classmethod
    def at_indices(cls, wanted: np.ndarray, at: np.ndarray, source: Grid) -> "Carrier":
        """For the `wanted` voxels, as far as they lie `at` (3, n) places within the `source`."""
        is_inside = ((at > -0.5) & (at < np.array(source.shape)[:, None] - 0.5)).all(axis=0)
        filled = wanted.copy()
        filled[wanted] = is_inside
        return cls(filled, at[:, is_inside])

    def only_near(self, mask: np.ndarray) -> "Carrier":
        """For maps that are 0 beyond a mask of the source's."""
        is_near = _sampled(mask.astype(np.float32), self.at) > 0
        filled = self.filled.copy()
        filled[self.filled] = is_near
        return Carrier(filled, self.at[:, is_near])

    def linear(self, values: np.ndarray) -> np.ndarray:
        known = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
        return self._unpacked(_sampled(known, self.at))

    def nearest(self, labels: np.ndarray) -> np.ndarray:
        return self._unpacked(labels[tuple(np.rint(self.at).astype(np.intp))])

    def within(self, values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
        """From the known voxels alone, so that a map does not sink towards its edge."""
        is_known = is_known & np.isfinite(values)
        weight, total = (
            _sampled(one.astype(np.float32), self.at)
            for one in (is_known, np.where(is_known, values, 0))
        )
        return self._unpacked(np.where(weight >= 0.5, total / np.maximum(weight, 0.5), 0))

    def of_image(self, image: Volume) -> np.ndarray:
        if looks_like_labels(image):
            return self.nearest(image.whole_labels())
        return self.linear(image.data)

    def _unpacked(self, values: np.ndarray) -> np.ndarray:
        image = np.zeros(self.filled.shape, values.dtype)
        image[self.filled] = values
        return image


def _sampled(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    checkpoint()
    return ndimage.map_coordinates(values, at, order=1, mode="nearest")
