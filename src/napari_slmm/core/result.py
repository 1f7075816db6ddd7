"""What unmixing a scan gives."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Check, Finding, texts
from napari_slmm.core.grid import Grid
from napari_slmm.core.motion import Motion
from napari_slmm.core.provenance import FitFigures, Provenance
from napari_slmm.core.provenance_json import diagnostics_json, inputs_json
from napari_slmm.core.regions import RegionalFit
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.timing import Timing
from napari_slmm.core.volume import Volume


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """Maps on the scan's own grid, zero outside `mask`, and TACs in the scan's units.

    `abundances` is A (x, y, z, K) and `factors` is M (L, K), in the order of `tissues`.
    `variability` is B (x, y, z, Nv) and `components` is V (L, Nv); only SLMM has them. A voxel's
    specific-binding TAC is `factors[:, 0] + components @ variability[x, y, z]`.

    Under the auto preset the abundances sum to less than one where a voxel is partly CSF.
    """

    tissues: tuple[str, ...]
    abundances: np.ndarray
    factors: np.ndarray
    variability: np.ndarray | None
    components: np.ndarray | None
    residual_rms: np.ndarray
    mask: np.ndarray
    roi: np.ndarray | None = None
    """The voxels of the lesion mask that guided the run, if one did."""
    excess: np.ndarray | None = None
    """(x, y, z): late uptake over that of healthy tissue of the same kind and flow, less one."""
    flow: np.ndarray | None = None
    """(x, y, z): the tracer's delivery over the usual one in such tissue, if the scan shows it."""
    binds: np.ndarray | None = None
    """(x, y, z): the patches that passed the test of binding, with the margin of their blur."""
    variation: np.ndarray | None = None
    variation_curves: np.ndarray | None = None
    """Maps (x, y, z, R) and TACs (L, R) of the activity that M, A, V and B leave out: healthy
    variation and, beyond `mask`, what spills into it."""
    motion: Motion | None = None
    """How the head was found to have moved, if the run realigned the scan."""
    regions: RegionalFit | None = None
    """The TAC of each region's gray or white matter, if an anatomy guided the run. Not public."""
    grid: Grid
    timing: Timing | None
    units: str | None
    settings: Settings
    """Every value as the run used it."""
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
    basis: Basis | None = None
    scan: Scan | None = field(default=None, repr=False)
    """The scan that was unmixed, when it is at hand. Residuals and measured TACs need it."""

    def __repr__(self) -> str:
        shape = " x ".join(map(str, (*self.grid.shape, len(self.factors))))
        tissues, count = ", ".join(self.tissues), len(self.warnings)
        return f"<Result '{self.name}': {shape}; {tissues}; {count} warning(s)>"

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

    def with_scan(self, scan: Scan | str | PathLike[str] | None = None) -> "Result":
        """This result with its scan at hand, which is read from its recorded path if not given."""
        from napari_slmm.pipeline.save import attach_scan

        return attach_scan(self, scan)

    def abundance(self, tissue: str) -> np.ndarray:
        """One tissue's (x, y, z) map."""
        if tissue not in self.tissues:
            raise InputError(f"There is no tissue '{tissue}', only {', '.join(self.tissues)}.")
        return self.abundances[..., self.tissues.index(tissue)]

    def volume(self, data: np.ndarray, name: str) -> Volume:
        """An (x, y, z) array as an image on this result's grid."""
        return Volume(data, self.affine, name, space=self.grid.space)

    def save(
        self, folder: str | PathLike[str], *, overwrite: bool = False, derived: bool = False
    ) -> Path:
        """Write the result folder, whole or not at all; with the derived images if asked."""
        from napari_slmm.pipeline.save import save_result

        return save_result(self, Path(folder), overwrite=overwrite, derived=derived)
