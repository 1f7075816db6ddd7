"""Between the rows of a result's tables and its voxels."""

import numpy as np
from nibabel.affines import apply_affine

from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.rows import Row


def voxels_of(found: Quantities, row: Row) -> np.ndarray:
    """(x, y, z): a region, a set or a tissue. Normal-appearing white matter has no label."""
    result = found.result
    assert result is not None
    if row["name"] == (found.normal_white or {}).get("name"):
        is_outside = True if found.zone_labels is None else found.zone_labels == 0
        return (result.abundance("white") >= 0.5) & is_outside
    if found.atlas is None:
        return result.abundance(row["name"]) >= 0.5
    return np.isin(found.atlas, found.labels_of(row), kind="table")


def middle_of(inside: np.ndarray) -> tuple[int, ...]:
    """The voxel nearest to the centre, which a folded region may not hold."""
    voxels = np.argwhere(inside)
    return tuple(voxels[np.square(voxels - voxels.mean(axis=0)).sum(axis=1).argmin()].tolist())


def rows_at(found: Quantities, voxel: tuple[int, ...]) -> dict[str, int]:
    """By table, the row that a voxel belongs to. Of several sets, it is the smallest."""
    result = found.result
    rows: dict[str, int] = {}
    assert result is not None
    tissue = result.tissues[result.abundances[voxel].argmax()] if result.mask[voxel] else None

    def holds(row: Row) -> bool:
        if found.atlas is None:
            return row["name"] == tissue
        return found.atlas[voxel] != 0 and found.atlas[voxel] in found.labels_of(row)

    for table in ("regions", "sets"):
        own = [(row["volume_ml"], at) for at, row in enumerate(getattr(found, table)) if holds(row)]
        rows |= {table: min(own)[1]} if own else {}
    is_outlined = result.roi is not None and bool(result.roi[voxel])
    alike = [at for at, row in enumerate(found.lesions) if row["outlined"] == is_outlined]
    if is_outlined and found.zone_labels is not None and found.zone_labels[voxel]:
        rows["lesions"] = rows["zones"] = found.zones[found.zone_labels[voxel] - 1]["lesion"] - 1
    elif alike and (is_outlined or result.abundance("specific")[voxel] >= 0.5):
        centres = np.array([[found.lesions[at][axis] for axis in "xyz"] for at in alike])
        distances = np.linalg.norm(centres - apply_affine(result.affine, voxel), axis=1)
        rows["lesions"] = alike[distances.argmin()]
    return rows
