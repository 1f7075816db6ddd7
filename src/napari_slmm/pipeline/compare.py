"""Scoring a result against a mask or label map, such as a lesion drawn on MRI."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.grid import Grid
from napari_slmm.core.maps import HasMaps
from napari_slmm.core.parsing import Label
from napari_slmm.core.result import Result
from napari_slmm.core.table import Table
from napari_slmm.core.volume import Volume
from napari_slmm.io import atomic
from napari_slmm.io.saved import documents
from napari_slmm.io.tables.label_names import label_names, select_labels
from napari_slmm.pipeline.inputs import VolumeArgument, as_volume
from napari_slmm.preparation.mri.segmentations import readings_of

AGREED = 1
MISSED = 2
EXTRA = 3
SCORES = ("dice", "sensitivity", "precision", "found_ml", "mask_ml")
_MRI_TISSUES = ("gray", "white")
_MOST_LABELS = 5000
# From this Dice on, two masks count as the same one.
_SAME_MASK = 0.9


@dataclass(frozen=True, eq=False)
class Comparison(HasMaps):
    """What `compare` gives: the voxels with at least `threshold` of `tissue`, against a mask.

    Attributes
    ----------
    dice, sensitivity, precision : float
        From 0 to 1.
    found_ml, mask_ml : float
        The volumes of the detected voxels and of the mask, in mL.
    correlation : float
        Pearson's, over the brain, between the abundance and how much of each voxel the mask or
        the probability map fills. It needs no threshold.
    agreement : ndarray (x, y, z) of int
        1 where both agree, 2 where the result misses the mask, and 3 where it adds to it.
    regions : tuple of dict
        A row for each label of the mask.
    is_circular : bool
        Whether the mask also guided the unmixing, so that agreeing with it proves little.

    Examples
    --------
    >>> slmm.compare(result, "lesion.nii.gz", threshold=0.3).save("overlap.tsv")
    """

    result: Result
    mask: np.ndarray
    mask_name: str
    tissue: str
    threshold: float
    regions: tuple[dict[str, Any], ...]
    is_circular: bool
    correlation: float = np.nan

    def _maps(self) -> dict[str, Any]:
        return {"agreement": self.agreement, "mask": self.mask}

    @property
    def _grid(self) -> Grid:
        return self.result.grid

    def at(self, threshold: float) -> "Comparison":
        return replace(self, threshold=_checked(threshold))

    @cached_property
    def agreement(self) -> np.ndarray:
        """(x, y, z): 1 where both agree, 2 where the result misses the mask, 3 where it adds."""
        found = self.result.abundance(self.tissue) >= self.threshold
        codes = np.array([0, EXTRA, MISSED, AGREED], np.uint8)
        return codes[found.view(np.uint8) + 2 * self.mask.view(np.uint8)]

    @cached_property
    def _counts(self) -> list[int]:
        return [int(np.count_nonzero(self.agreement == code)) for code in (AGREED, MISSED, EXTRA)]

    @property
    def dice(self) -> float:
        agreed, missed, extra = self._counts
        return 2 * agreed / (2 * agreed + missed + extra)

    @property
    def sensitivity(self) -> float:
        agreed, missed, _ = self._counts
        return agreed / (agreed + missed)

    @property
    def precision(self) -> float:
        """NaN when nothing was found."""
        agreed, _, extra = self._counts
        return agreed / (agreed + extra) if agreed + extra else np.nan

    @property
    def found_ml(self) -> float:
        return (self._counts[0] + self._counts[2]) * self.result.grid.voxel_ml

    @property
    def mask_ml(self) -> float:
        return (self._counts[0] + self._counts[1]) * self.result.grid.voxel_ml

    @property
    def caution(self) -> str | None:
        if not self.is_circular:
            return None
        if self.tissue in _MRI_TISSUES:
            return (
                f"The MRI's tissues guided '{self.result.name}', so its agreement with "
                f"'{self.mask_name}' is no independent test. For one, unmix without them."
            )
        return (
            f"'{self.mask_name}' is the mask that the basis of '{self.result.name}' was learnt "
            "from, or that guided it, so this agreement is no independent test."
        )

    @documented
    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the table as TSV.

        Parameters
        ----------
        path : path
            The file to write.
        {overwrite}

        Returns
        -------
        pathlib.Path
            The file.
        """
        return save_regions([self], Path(path), overwrite=overwrite)


@documented
def compare(
    result: Result,
    mask: VolumeArgument,
    *,
    threshold: float = 0.5,
    tissue: str = "specific",
    labels: Sequence[Label] | None = None,
) -> Comparison:
    """Score a tissue's abundance against a mask, such as a lesion that was drawn on the MRI.

    Parameters
    ----------
    {result}
    mask : path, nibabel image, Volume or ndarray (x, y, z)
        A mask, a probability map or a label map. A file or a Volume may lie on any grid.
    threshold : float, optional
        The abundance (0 to 1) from which a voxel counts as detected.
    tissue : str, optional
        One of the result's tissues.
    labels : sequence of int or str, optional
        The labels of `mask` to use. By default all, or for gray or white matter its own in a
        segmentation.

    Returns
    -------
    Comparison
        The overlap, and a row for each label.

    Examples
    --------
    >>> slmm.compare(result, "flair_lesion.nii.gz").dice
    """
    volume = as_volume(mask, result, "mask")
    result.abundance(tissue)
    chosen = _of_tissue(volume, tissue) if labels is None else select_labels(volume, labels)
    scored = chosen.mask_on(result.grid)
    if not (scored & result.mask).any():
        raise InputError(f"The mask '{volume.name}' does not overlap the brain of '{result.name}'.")
    regions = _region_rows(result, _label_map(volume, scored, result))
    names = label_names(volume, [row["label"] for row in regions])
    comparison = Comparison(
        result,
        scored,
        volume.name,
        tissue,
        _checked(threshold),
        Table(row | {"name": names[row["label"]]} for row in regions),
        _is_circular(result, tissue, scored),
        _correlation(result, tissue, chosen),
    )
    warn_all(filter(None, [comparison.caution]))
    return comparison


def _of_tissue(volume: Volume, tissue: str) -> Volume:
    """Of a segmentation, the tissue's own labels. Any other image is a mask as it stands."""
    is_label_map = volume.cut_level is None and volume.has_whole_labels
    if tissue not in _MRI_TISSUES or not is_label_map or len(set(volume.label_sizes) - {0}) < 2:
        return volume
    try:
        readings = readings_of(volume)
    except InputError:
        return volume
    possible = dict.fromkeys(", ".join(map(str, one.tissues[tissue])) for one in readings)
    if len(possible) > 1:
        choices = " or ".join(possible)
        raise InputError(
            f"In '{volume.name}', {tissue} matter may be label {choices}. Choose its labels."
        )
    return readings[0].mask(tissue)


def _is_circular(result: Result, tissue: str, scored: np.ndarray) -> bool:
    if tissue in _MRI_TISSUES:
        return result.provenance.is_guided_by_anatomy or tissue in result.provenance.tissue_maps
    if result.roi is None:
        return False
    in_brain = scored & result.mask
    dice = 2 * np.sum(in_brain & result.roi) / (in_brain.sum() + result.roi.sum())
    return bool(dice >= _SAME_MASK)


def _correlation(result: Result, tissue: str, mask: Volume) -> float:
    filled = mask if mask.cut_level is not None else replace(mask, data=mask.filled)
    both = [one[result.mask] for one in (result.abundance(tissue), filled.fraction_on(result.grid))]
    return float(np.corrcoef(*both)[0, 1]) if all(np.ptp(one) > 0 for one in both) else np.nan


def save_regions(comparisons: Sequence[Comparison], path: Path, *, overwrite: bool) -> Path:
    """Write the rows of several comparisons as one TSV file."""
    rows = [
        {"result": one.result.name, "mask": one.mask_name, **row}
        for one in comparisons
        for row in one.regions
    ]
    return atomic.write_text(path, documents.rows_tsv(rows), overwrite=overwrite)


def _checked(threshold: float) -> float:
    if not 0 < threshold <= 1:
        raise InputError(f"The threshold must be above 0 and at most 1, not {threshold}.")
    return float(threshold)


def _label_map(volume: Volume, scored: np.ndarray, result: Result) -> np.ndarray:
    if volume.cut_level is not None or not volume.has_whole_labels:
        return scored.astype(np.int64)
    volume = replace(volume, data=volume.whole_labels())
    values = np.unique(volume.data[volume.data != 0])
    if len(values) > _MOST_LABELS:
        raise InputError(f"'{volume.name}' has {len(values)} values: it is not a label map.")
    if len(values) == 1:
        return scored * int(values[0])
    return volume.values_on(result.grid, order=0).astype(np.int64)


def _region_rows(result: Result, label_map: np.ndarray) -> tuple[dict[str, Any], ...]:
    """Means over each label's voxels in the brain. B is weighted by a1, which it belongs to."""
    voxels = np.nonzero(label_map)
    labels, index = np.unique(label_map[voxels], return_inverse=True)
    maps = result.abundances[voxels].T

    def total(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(index, values, len(labels))

    in_brain = total(result.mask[voxels])
    columns = {
        "label": labels,
        "volume_ml": total(None) * result.grid.voxel_ml,
        "in_brain_ml": in_brain * result.grid.voxel_ml,
    }
    with np.errstate(invalid="ignore"):
        columns |= {t: total(row) / in_brain for t, row in zip(result.tissues, maps, strict=True)}
        for number, b in enumerate(
            () if result.variability is None else result.variability[voxels].T, 1
        ):
            mean = total(maps[0] * b) / total(maps[0])
            columns[f"b{number}_mean"] = mean
            columns[f"b{number}_sd"] = np.sqrt(
                total(maps[0] * (b - mean[index]) ** 2) / total(maps[0])
            )
    return tuple({key: v[row].item() for key, v in columns.items()} for row in range(len(labels)))
