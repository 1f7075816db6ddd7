"""What unmixing a scan gives."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from nibabel.spatialimages import SpatialImage

from napari_slmm.core.basis import Basis
from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Check, Finding, texts
from napari_slmm.core.grid import Grid
from napari_slmm.core.maps import HasMaps
from napari_slmm.core.mni import MniTransform
from napari_slmm.core.motion import Motion
from napari_slmm.core.provenance import FitFigures, Provenance
from napari_slmm.core.provenance_json import diagnostics_json, inputs_json
from napari_slmm.core.regions import RegionalFit
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.timing import Timing
from napari_slmm.core.volume import Volume

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FURTHER_MAPS = (
    *("excess", "flow", "binds", "residual_rms", "mask", "roi"),
    *("abundances", "variability", "variation"),
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(HasMaps):
    """What `unmix` gives: maps on the scan's own grid, and TACs in its units.

    The maps are zero outside `mask`. A voxel's specific binding TAC is ``factors[:, 0] +
    components @ variability[x, y, z]``.

    Attributes
    ----------
    tissues : tuple of str
        The names of the K factors, with 'specific' first.
    abundances : ndarray (x, y, z, K)
        A, from 0 to 1. Under the auto preset they sum to less than 1 where a voxel holds CSF.
    factors : ndarray (L, K)
        M, a TAC for each tissue.
    variability : ndarray (x, y, z, Nv) or None
        B. Only SLMM has it.
    components : ndarray (L, Nv) or None
        V.
    excess : ndarray (x, y, z) or None
        Late uptake over that of healthy tissue of the same kind and flow, less one.
    flow : ndarray (x, y, z) or None
        The tracer's delivery over the usual one in such tissue, if the scan shows it.
    binds : ndarray (x, y, z) of bool or None
        The patches in which binding was detected, with the margin of their blur.
    variation, variation_curves : ndarray (x, y, z, R) and (L, R), or None
        The activity that M, A, V and B leave out: healthy variation and, beyond `mask`, what
        spills into it.
    residual_rms : ndarray (x, y, z)
        In the scan's units.
    mask, roi : ndarray (x, y, z) of bool
        The brain, and the lesion mask if one guided the run.
    segmentation : Volume or None
        The labels that `segment` made of the T1, where they lie on the scan, if the run had those.
    settings : Settings
        Every value as the run used it.
    findings : tuple of Finding
        Each with its `code`, `level` and `text`. `notes` and `warnings` are their texts.
    checks : list of Check
        What each step measured of its own fit.

    Examples
    --------
    >>> result = slmm.unmix("pet.nii.gz", "lesion.nii.gz", fwhm=6)
    >>> result.excess[result.roi].mean()
    """

    tissues: tuple[str, ...]
    abundances: np.ndarray
    factors: np.ndarray
    variability: np.ndarray | None
    components: np.ndarray | None
    residual_rms: np.ndarray
    mask: np.ndarray
    roi: np.ndarray | None = None
    excess: np.ndarray | None = None
    flow: np.ndarray | None = None
    binds: np.ndarray | None = None
    variation: np.ndarray | None = None
    variation_curves: np.ndarray | None = None
    motion: Motion | None = None
    """How the head was found to have moved, if the run realigned the scan."""
    regions: RegionalFit | None = None
    """The TAC of each region's gray or white matter, if an anatomy guided the run. Not public."""
    grid: Grid
    timing: Timing | None
    units: str | None
    settings: Settings
    provenance: Provenance
    objective: tuple[float, ...]
    iterations: int
    converged: bool
    stop_reason: str
    package_version: str
    findings: tuple[Finding, ...] = ()
    checks: list[Check] = field(default_factory=list)
    figures: FitFigures = field(default_factory=FitFigures)
    kept_atlas: Volume | None = None
    """An atlas that could not enter the fit, and is kept for the tables."""
    segmentation: Volume | None = None
    mni: MniTransform | None = None
    """Set if the maps are also to be saved in MNI space. `to_mni` applies it."""
    basis: Basis | None = None
    scan: Scan | None = field(default=None, repr=False)
    """The scan that was unmixed, when it is at hand. Residuals and measured TACs need it."""

    def __repr__(self) -> str:
        shape = " x ".join(map(str, (*self.grid.shape, len(self.factors))))
        tissues, count = ", ".join(self.tissues), len(self.warnings)
        return f"<Result '{self.name}': {shape}; {tissues}; {count} warning(s)>"

    def _repr_html_(self) -> str:
        from napari_slmm.pipeline.plotting import summary_html

        return summary_html(self, None)

    def _maps(self) -> dict[str, Any]:
        maps = {tissue: self.abundance(tissue) for tissue in self.tissues}
        if self.variability is not None:
            components = np.moveaxis(self.variability, 3, 0)
            maps |= {f"b{number}": image for number, image in enumerate(components, 1)}
        return maps | {name: getattr(self, name) for name in _FURTHER_MAPS}

    @property
    def affine(self) -> np.ndarray:
        return self.grid.affine

    @property
    def name(self) -> str:
        return f"{self.provenance.scan.name} {self.settings.method.upper()}"

    @property
    def since_injection(self) -> Timing | None:
        start = (
            self.scan.injection_start if self.scan else self.provenance.scan.injection_start.value
        )
        return self.timing and self.timing.shifted(-start)

    @property
    def warnings(self) -> tuple[str, ...]:
        return texts(self.findings, "warning")

    @property
    def notes(self) -> tuple[str, ...]:
        return texts(self.findings, "note")

    @property
    def inputs(self) -> dict[str, Any]:
        """The provenance, as result.json has it."""
        return inputs_json(self.provenance)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The figures and checks, as result.json has them."""
        return diagnostics_json(self.figures, self.provenance, self.checks)

    @property
    def named_curves(self) -> dict[str, np.ndarray]:
        """The factors by tissue, then the components as v1, v2, ..."""
        components = () if self.components is None else self.components.T
        return dict(zip(self.tissues, self.factors.T, strict=True)) | {
            f"v{index}": component for index, component in enumerate(components, 1)
        }

    @property
    def named_variation(self) -> dict[str, np.ndarray]:
        """The TACs of the variation, as w1, w2, ..."""
        curves = () if self.variation_curves is None else self.variation_curves.T
        return {f"w{index}": curve for index, curve in enumerate(curves, 1)}

    def with_scan(self, scan: Scan | SpatialImage | str | PathLike[str] | None = None) -> "Result":
        """Give this result with its scan at hand, which residuals and raw TACs need.

        Parameters
        ----------
        scan : Scan, nibabel image or path, optional
            The scan as it was read. By default it is read from the path that the result records.

        Returns
        -------
        Result
            Its scan has the frames and the alignment that the run gave it.
        """
        from napari_slmm.pipeline.save import attach_scan

        return attach_scan(self, scan)

    def abundance(self, tissue: str) -> np.ndarray:
        """Give one tissue's abundance.

        Parameters
        ----------
        tissue : str
            One of `tissues`, such as 'specific'.

        Returns
        -------
        ndarray (x, y, z)
            From 0 to 1.
        """
        if tissue not in self.tissues:
            raise InputError(f"There is no tissue '{tissue}', only {', '.join(self.tissues)}.")
        return self.abundances[..., self.tissues.index(tissue)]

    def volume(self, data: np.ndarray, name: str) -> Volume:
        """An (x, y, z) array as an image on this result's grid."""
        return Volume(data, self.affine, name, space=self.grid.space)

    def plot_abundances(self, *, mri: Any = None) -> "Figure":
        """Draw each abundance, B and the residual side by side, as the paper does.

        Parameters
        ----------
        mri : path, nibabel image or Volume, optional
            The anatomy under the maps. By default the run's MRI, or else its mean image.

        Returns
        -------
        matplotlib.figure.Figure
            Three views of each, through the binding.
        """
        from napari_slmm.pipeline.plotting import plot_abundances

        return plot_abundances(self, mri)

    def plot_factors(self) -> "Figure":
        """Draw each tissue's TAC, and the band through which that of specific binding varies."""
        from napari_slmm.pipeline.plotting import plot_factors

        return plot_factors(self)

    @documented
    def save(
        self, folder: str | PathLike[str], *, overwrite: bool = False, derived: bool = False
    ) -> Path:
        """Write the result folder, whole or not at all.

        Parameters
        ----------
        folder : path
            A new or empty folder, or that of an earlier result.
        {overwrite}
        derived : bool, optional
            Also write what `derive` gives.

        Returns
        -------
        pathlib.Path
            The folder.
        """
        from napari_slmm.pipeline.save import save_result

        return save_result(self, Path(folder), overwrite=overwrite, derived=derived)
