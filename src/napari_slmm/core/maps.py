"""What everything that holds maps can do with them: name them, hand them over, and draw them."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from nibabel import Nifti1Image

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.wording import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HasMaps:
    """A subclass gives its `_maps`, of which the first is the main one, and their `_grid`."""

    def _maps(self) -> Mapping[str, Any]:
        raise NotImplementedError

    @property
    def _grid(self) -> Grid:
        return cast(Grid, cast(Any, self).grid)

    @property
    def map_names(self) -> list[str]:
        """Those that `to_nibabel` and `plot` take."""
        return [name for name, image in self._maps().items() if image is not None]

    def named_map(self, name: str | None) -> tuple[str, np.ndarray, Grid]:
        """Not public: the name, values and grid of a map, or of the main one."""
        names = self.map_names
        if not names:
            raise InputError("There is no map here: a table of TACs, or this model, gives none.")
        if name is not None and name not in names:
            raise InputError(f"There is no map '{name}', only {listed(names)}.")
        return name or names[0], self._maps()[name or names[0]], self._grid

    def to_nibabel(self, name: str | None = None) -> Nifti1Image:
        """Give a copy of a map as a nibabel image, as nilearn takes it.

        Parameters
        ----------
        name : str, optional
            One of `map_names`, such as 'specific' or 'dvr'. By default the first.

        Returns
        -------
        nibabel.Nifti1Image
            (x, y, z) or (x, y, z, n), on the map's own grid.
        """
        _, values, grid = self.named_map(name)
        return grid.nifti_of(values)

    def plot(
        self,
        name: str | None = None,
        *,
        mri: Any = None,
        masks: Mapping[str, Any] | None = None,
        zones: bool = False,
        plane: str = "axial",
        slices: int | Sequence[float] = 12,
        limits: tuple[float, float] | None = None,
        path: str | PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> "Figure":
        """Draw a map as a mosaic of slices, 180 mm wide at 300 dots per inch.

        Parameters
        ----------
        name : str, optional
            One of `map_names`. By default the first.
        mri : path, nibabel image or Volume, optional
            The anatomy under the map. By default the run's MRI, or else its mean image.
        masks : dict of path, nibabel image, Volume or ndarray (x, y, z), optional
            The masks to outline, by their names in the legend. By default the lesion mask.
        zones : bool, optional
            Outline each lesion's core, rim and shells in its place.
        plane : {'axial', 'coronal', 'sagittal'}, optional
            The subject's left is on the left, and a sagittal slice faces left.
        slices : int or sequence of float, optional
            How many, of which one cuts the lesion; or their places in RAS millimetres.
        limits : tuple of 2 floats, optional
            The ends of the colour bar, in its unit.
        path : path, optional
            A .png, .svg or .pdf file to write.
        overwrite : bool, optional
            Replace that file.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it.
        """
        from napari_slmm.pipeline.plotting import plot_map, written

        figure = plot_map(self, name, mri, masks, zones, plane, slices, limits)
        return written(figure, path, overwrite=overwrite)
