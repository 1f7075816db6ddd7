"""A study's maps in MNI space: means, the lesions' overlap, z scores, and where groups differ."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.table import Table
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import some_of
from napari_slmm.group.clusters import VoxelTest
from napari_slmm.group.template_space import GRID, template_brain
from napari_slmm.quantification.rows import Row

CLUSTER_COLUMNS = (
    *("group", "cluster", "direction", "volume_ml", "p_fwe", "peak_t", "x", "y", "z"),
    *("difference", "regions"),
)


@dataclass(frozen=True, eq=False, repr=False)
class GroupMaps:
    """A study's maps, on every second voxel of the MNI template.

    Attributes
    ----------
    names : list of str
        Those of the maps, as of their files, such as 'mean_control' or 't_patient'.
    clusters : tuple of dict
        A row for each cluster in which a group differs from the controls.

    Examples
    --------
    >>> group.maps.image("mean_control").data.shape
    """

    means: dict[str, np.ndarray]
    """By group. These and the following hold the V voxels of the template's brain."""
    overlap: np.ndarray | None
    """How many people have a lesion there."""
    z_scores: dict[str, np.ndarray]
    """By scan."""
    tests: dict[str, VoxelTest] = field(default_factory=dict)
    clusters: tuple[Row, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "clusters", Table(self.clusters))

    def __repr__(self) -> str:
        return f"<GroupMaps: {len(self.names)} maps, {len(self.clusters)} cluster(s)>"

    @property
    def names(self) -> list[str]:
        return list(self._packed)

    def image(self, name: str) -> Volume:
        """Give one of the maps.

        Parameters
        ----------
        name : str
            One of the `names`.

        Returns
        -------
        Volume
            Of 99 x 117 x 95 voxels of 2 mm, and 0 where it has no value.
        """
        if name not in self._packed:
            raise InputError(f"There is no map '{name}', only {some_of(self.names, 20)}.")
        return on_template(self._packed[name], name)

    @cached_property
    def _packed(self) -> dict[str, np.ndarray]:
        words = _as_words([*self.means, *self.tests])
        found = {f"mean_{words[group]}": one for group, one in self.means.items()}
        if self.overlap is not None:
            found["lesion_overlap"] = self.overlap
        for group, test in self.tests.items():
            maps = {"t": test.t, "difference": test.difference, "clusters": test.clusters}
            maps["logp"] = np.abs(np.log10(test.p))
            found |= {f"{name}_{words[group]}": one for name, one in maps.items()}
        return found | {f"z_{scan}": one for scan, one in self.z_scores.items()}


def on_template(values: np.ndarray, name: str) -> Volume:
    return Volume(
        template_brain().unpack(np.nan_to_num(values)), GRID.affine, name, space=GRID.space
    )


def _as_words(groups: list[str]) -> dict[str, str]:
    """For the names of files, each its own."""
    words: dict[str, str] = {}
    for group in dict.fromkeys(groups):
        word = re.sub(r"[^\w+-]+", "-", group)[:40]
        words[group] = f"{word}-{len(words)}" if word in words.values() else word
    return words
