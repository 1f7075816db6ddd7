"""A segmentation's borders over its T1, and the template's over a subject in MNI space."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from napari_slmm.core.grid import Grid, resample
from napari_slmm.core.mni import MniTransform, centres_of
from napari_slmm.core.volume import Volume
from napari_slmm.preparation.mri.segmentations import readings_of
from napari_slmm.reporting.colours import BORDERS
from napari_slmm.reporting.slices import mark_sides, upper_limit

# For each panel: the axis that it cuts, and where, from one end of the brain to the other.
_CUTS = ((2, 0.2), (2, 0.5), (2, 0.75), (1, 0.3), (1, 0.55), (0, 0.35))
# In mm: a panel's side, and its pixels'.
_SIDE, _PIXEL = 196, 0.7
_NO_GAPS = {"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0, "hspace": 0}


def borders_figure(t1: Volume, labels: Volume) -> Figure:
    """The brain's surface, white matter's, and those of the nuclei, in six slices."""
    tissues = readings_of(labels)[0].tissues
    values = labels.whole_labels()[::3, ::3, ::3]
    points = apply_affine(labels.affine, 3 * np.argwhere(values > 0))
    low, high = points.min(axis=0), points.max(axis=0)
    planes = [
        _plane(axis, (low + high) / 2, low[axis] + at * (high - low)[axis]) for axis, at in _CUTS
    ]
    images = [resample(t1.data, t1.grid, plane).squeeze().T for plane in planes]
    regions = [
        resample(labels.whole_labels(), labels.grid, plane, order=0).squeeze().T for plane in planes
    ]
    white = 1.25 * upper_limit(
        np.concatenate([one[own > 0] for one, own in zip(images, regions, strict=True)])
    )
    nuclei = [label for label in tissues["gray"] if label < 1000 and label not in (3, 8, 42, 47)]
    inside = {
        "brain": tissues["gray"] + tissues["white"],
        "white": tissues["white"],
        "nuclei": nuclei,
    }

    figure = Figure((10.5, 7), facecolor="black")
    cells = figure.subplots(2, 3, gridspec_kw=_NO_GAPS)
    for axes, image, own, (axis, _) in zip(cells.flat, images, regions, _CUTS, strict=True):
        axes.imshow(image, "gray", vmin=0, vmax=white, origin="lower")
        for name, members in inside.items():
            if (mask := np.isin(own, members)).any():
                axes.contour(
                    ndimage.gaussian_filter(mask * 1.0, 0.6),
                    [0.5],
                    colors=BORDERS[name],
                    linewidths=0.5,
                )
        _finish(axes, axis)
    return figure


# In MNI mm: for each panel, the axis that it cuts, and where.
_MNI_CUTS = ((2, -28), (2, 4), (2, 40), (1, -16), (0, -26))


def warp_figure(transform: MniTransform, images: Mapping[str, Volume]) -> Figure:
    """A row for each of a subject's images in MNI space, under the template's borders."""
    from napari_slmm.preparation.mni import MIDDLE, template

    figure = Figure((2.3 * len(_MNI_CUTS), 2.3 * len(images)), facecolor="black")
    cells = figure.subplots(len(images), len(_MNI_CUTS), squeeze=False, gridspec_kw=_NO_GAPS)
    for column, (axis, place) in zip(cells.T, _MNI_CUTS, strict=True):
        plane = _plane(axis, MIDDLE, place)
        points = transform.from_mni(centres_of(plane).reshape(-1, 3))
        gray, white = (template(kind).values_on(plane).squeeze().T for kind in ("gray", "white"))
        for axes, image in zip(column, images.values(), strict=True):
            at = apply_affine(np.linalg.inv(image.affine), points).T
            values = ndimage.map_coordinates(image.data, at, np.float32, order=1)
            values = np.nan_to_num(values).reshape(plane.shape).squeeze().T
            top = 1.25 * upper_limit(values[gray + white > 0.5])
            axes.imshow(values, "gray", vmin=0, vmax=top, origin="lower")
            for name, fraction in (("brain", gray + white), ("white", white)):
                axes.contour(fraction, [0.5], colors=BORDERS[name], linewidths=0.5)
            _finish(axes, axis)
    for axes, name in zip(cells[:, 0], images, strict=True):
        axes.text(0.02, 0.98, name, color="white", va="top", transform=axes.transAxes)
    return figure


def _finish(axes: Axes, axis: int) -> None:
    axes.set_axis_off()
    if axis == 0:
        axes.invert_xaxis()
    mark_sides(axes, "AP" if axis == 0 else "LR")


def _plane(axis: int, middle: np.ndarray, place: float) -> Grid:
    shape, corner = np.full(3, round(_SIDE / _PIXEL)), middle - _SIDE / 2
    shape[axis], corner[axis] = 1, place
    return Grid(tuple(shape), from_matvec(_PIXEL * np.eye(3), corner))
