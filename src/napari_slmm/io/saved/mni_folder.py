"""The folder `mni` of a result or a quantification: its maps again, and the transform."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.mni import SPACE, TEMPLATE_GRID, WARP_GRID, Carrier, MniTransform
from napari_slmm.core.progress import report
from napari_slmm.io.images.nifti import read_displacements, write_displacements, write_nifti
from napari_slmm.io.saved import documents

FOLDER = "mni"
RECORD = f"{FOLDER}/transform.json"
FIELD = f"{FOLDER}/from-pet_to-{SPACE}_xfm.nii.gz"
TRANSFORM_FILES = (RECORD, FIELD)
# These are fractions of a voxel, and truly 0 outside the brain. Other maps are unknown where 0.
_FRACTIONS = ("abundances", "excess", "svca_weights")
# The last bits of a float32 are noise, and would double the files. These leave 4 digits.
_KEPT_BITS = np.uint32(0xFFFFFC00)


def has_transform(folder: Path) -> bool:
    return (folder / RECORD).is_file()


def write_transform(folder: Path, transform: MniTransform, grid: Grid) -> None:
    """`grid` is the scan's."""
    (folder / FOLDER).mkdir(exist_ok=True)
    write_displacements(folder / FIELD, transform.whole_displacement(), WARP_GRID)
    content = {
        "space": SPACE,
        "affine_from_mni": transform.affine,
        "likeness": transform.likeness,
        "from_mri": transform.from_mri,
        "scan": {"shape": grid.shape, "affine": grid.affine},
    }
    (folder / RECORD).write_text(documents.to_json("transform", content), encoding="utf-8")


def read_transform(folder: Path) -> tuple[MniTransform, Grid]:
    """With the scan's grid."""
    with documents.opened(folder / RECORD, "transform") as record:
        affine, from_mri = (
            np.array(record[name], float).reshape(4, 4) for name in ("affine_from_mni", "from_mri")
        )
        grid = Grid(record["scan"]["shape"], record["scan"]["affine"])
        likeness = float(record["likeness"])
    return MniTransform.of_whole(read_field(folder / FIELD), affine, likeness, from_mri), grid


def read_field(path: Path) -> np.ndarray:
    whole = read_displacements(path)
    if whole.shape != (3, *WARP_GRID.shape) or not np.isfinite(whole).all():
        raise InputError(f"{path} is not a transform that napari-slmm wrote.")
    return whole


def write_maps(
    folder: Path,
    maps: Mapping[str, np.ndarray],
    transform: MniTransform,
    grid: Grid,
    is_known: Mapping[str, np.ndarray] = {},
) -> None:
    """Each (x, y, z[, n]) map by its name. `is_known` says where, for those whose 0 is a value."""
    (folder / FOLDER).mkdir(exist_ok=True)
    report("Carrying the maps to MNI space")
    used = np.zeros(grid.shape, bool)
    for image in (*maps.values(), *is_known.values()):
        used |= (image != 0).reshape(*grid.shape, -1).any(axis=3)
    carrier = Carrier.to_template(transform, grid).only_near(used)

    def carried(name: str, image: np.ndarray) -> np.ndarray:
        if image.dtype == bool:
            return carrier.linear(image) >= 0.5
        if image.dtype.kind != "f":
            return carrier.nearest(image)
        if name in _FRACTIONS:
            values = carrier.linear(image)
        else:
            values = carrier.within(image, is_known.get(name, image != 0))
        return (values.view(np.uint32) & _KEPT_BITS).view(np.float32)

    for name, image in maps.items():
        if image.ndim == 3:
            values = carried(name, image)
        else:
            values = np.array([carried(name, one).T for one in np.moveaxis(image, 3, 0)]).T
        write_nifti(folder / FOLDER / f"{name}.nii.gz", values, TEMPLATE_GRID)
