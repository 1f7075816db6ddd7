"""People who are the MNI template under a known warp, and an atlas of that template."""

from dataclasses import replace

import numpy as np
from conftest import write_image
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

import napari_slmm as slmm
from napari_slmm.core.grid import Grid, coarsened
from napari_slmm.core.mni import centres_of
from napari_slmm.preparation.mni import template

GRID = Grid((48, 56, 46), from_matvec(4 * np.eye(3), [-94, -120, -72]))
POSE = from_matvec(
    0.95 * Rotation.from_euler("xyz", (10, -4, 6), degrees=True).as_matrix(), (3, 8, 6)
)
NAMES = {
    1: "Left front",
    2: "Right front",
    3: "Left back",
    4: "Right back",
    5: "cerebellum",
    6: "white",
}


def in_mni(points):
    """The true place of a subject's points."""
    posed = apply_affine(np.linalg.inv(POSE), points)
    return posed + 3 * np.sin(posed[..., [1, 2, 0]] / 30)


def warped(image, grid=GRID, order=1):
    at = apply_affine(np.linalg.inv(image.affine), in_mni(centres_of(grid)))
    return ndimage.map_coordinates(image.data, np.moveaxis(at, -1, 0), order=order)


def warped_scan(scan):
    frames = [warped(slmm.Volume(one, scan.affine)) for one in np.moveaxis(scan.data, 3, 0)]
    return replace(scan, data=np.stack(frames, axis=3), affine=GRID.affine, space=1)


def tissue_maps():
    fine = Grid(2 * np.array(GRID.shape), GRID.affine @ from_matvec(np.eye(3) / 2, [-0.25] * 3))
    return {n: slmm.Volume(warped(template(n), fine), fine.affine, n) for n in ("gray", "white")}


def write_atlas(path):
    (gray, grid), (white, _) = (
        coarsened(template(n).data, template(n).grid, 2) for n in ("gray", "white")
    )
    x, y, z = np.moveaxis(centres_of(grid), -1, 0)
    cortex = np.where((z < -22) & (y < -42), 5, 1 + (x > 0) + 2 * (y < -20))
    labels = np.select([gray + white < 0.5, white > gray], [0, 6], cortex).astype(np.uint8)
    table = "index\tname\n" + "".join(f"{label}\t{name}\n" for label, name in NAMES.items())
    write_image(path, labels, grid.affine).with_suffix(".tsv").write_text(table)
    return path
