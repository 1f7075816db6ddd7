"""What quantifying a result, or a table of TACs, gives."""

import re
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from nibabel.affines import apply_affine

from napari_slmm.core.docs import documented
from napari_slmm.core.findings import Check, Finding, texts
from napari_slmm.core.grid import Grid
from napari_slmm.core.maps import HasMaps
from napari_slmm.core.mni import MniTransform
from napari_slmm.core.provenance import Obtained
from napari_slmm.core.result import Result
from napari_slmm.core.table import Table
from napari_slmm.core.timing import Drug, Timing, Untimed
from napari_slmm.core.version import __version__
from napari_slmm.core.volume import Volume
from napari_slmm.io.saved import documents
from napari_slmm.kinetics.base import DVR, SUVR, KineticModel
from napari_slmm.kinetics.blood.input_function import MeasuredInput
from napari_slmm.kinetics.blood.series import ImageDecay
from napari_slmm.kinetics.plasma import PlasmaModel
from napari_slmm.quantification.rows import Row, finished

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES = ("regions", "sets", "lesions", "zones")
_TSPO_TRACER = re.compile(
    "tspo|pk11195|pbr(28|06|111)|dpa71[34]|feppa|fempa|ge180|flutriciclamide|er176|daa1106|clinde"
    "|ac5216|emapunil|ssr180575|vinpocetine|^(11c|c11)?r?pk$",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Quantities(HasMaps):
    """What `quantify` gives: parametric maps, and tables as rows. A table of TACs has no maps.

    A row is a dict by the columns of its TSV file. It has the quantity, such as 'dvr', its
    standard error 'dvr_se', and its 95 % confidence interval from 'dvr_low' to 'dvr_high'.

    Attributes
    ----------
    dvr, dvr_se : ndarray (x, y, z) or None
        The DVR, or under that model the SUVR, and its standard error. 0 outside the brain.
    bpnd, suvr : ndarray (x, y, z) or None
        The DVR less 1, and the SUVR under its own name. Both have the error `dvr_se`.
    vt, vt_se : ndarray (x, y, z) or None
        In mL/cm3.
    ki, ki_se : ndarray (x, y, z) or None
        In mL/cm3/min, or against a reference in 1/min.
    dvr_tissue, vt_tissue, ki_tissue : ndarray (x, y, z) or None
        Under SLMM's PVC: the value of each voxel's gray or white matter alone, whichever it has
        more of. These agree with the tables, where the maps above are those of whole voxels.
    r1, z_score : ndarray (x, y, z) or None
        The relative delivery, and each region's z score against the normative data.
    zone_labels : ndarray (x, y, z) of int or None
        Numbers the rows of `zones` from 1.
    svca_weights : ndarray (x, y, z, 4) or None
        Of gray matter, white matter, blood and high binding.
    regions, sets, lesions, zones : tuple of dict
        The rows of the four tables. Like every table, each has a ``to_pandas()``.
    models : tuple of dict
        With `compare_models`: a row for each model of each lesion, region and set.
    blood_series : tuple of dict
        A row for each series of the blood that was read, and whether it was `used`.
    curves, lesion_curves : dict of ndarray (L,)
        By name, the TACs of the reference and the regions, and of the lesions and their
        zones.
    methods : str
        What was done, with settings and citations, as a paragraph for a paper.
    findings : tuple of Finding
        Each with its `code`, `level` and `text`. `notes` and `warnings` are their texts.
    checks : tuple of Check
        What each step measured of its own fit.

    Examples
    --------
    >>> found = slmm.quantify(result, reference_labels=[8, 47])
    >>> {row["name"]: row["dvr"] for row in found.regions}
    """

    model: KineticModel
    timing: Timing
    reference_name: str
    source: str
    """What the TACs are, such as 'corrected scan' or the name of the table."""
    pvc: str | None = None
    """The PVC method, which a table does not tell."""
    regions: tuple[Row, ...]
    curves: dict[str, np.ndarray]
    lesions: tuple[Row, ...] = ()
    lesion_curves: dict[str, np.ndarray] = field(default_factory=dict)
    dvr: np.ndarray | None = None
    dvr_se: np.ndarray | None = None
    vt: np.ndarray | None = None
    vt_se: np.ndarray | None = None
    ki: np.ndarray | None = None
    ki_se: np.ndarray | None = None
    dvr_tissue: np.ndarray | None = None
    vt_tissue: np.ndarray | None = None
    ki_tissue: np.ndarray | None = None
    r1: np.ndarray | None = None
    reference: np.ndarray | None = None
    reference_kind: str | None = None
    """'own', 'svca', 'blood', or its labels or mask, in the same words for every subject."""
    svca_weights: np.ndarray | None = None
    zones: tuple[Row, ...] = ()
    zone_labels: np.ndarray | None = None
    normal_white: Row | None = None
    """It may also be the last of the `regions`. A control's enters the norms."""
    z_score: np.ndarray | None = None
    atlas: np.ndarray | None = None
    """The label of each voxel's row among the `regions`."""
    segmentation: Volume | None = None
    """The labels, if they were made here of the T1."""
    main_tissue: np.ndarray | None = None
    """1 where a voxel has more gray than white matter, 2 where less, and 0 where hardly either."""
    mni: MniTransform | None = None
    segmenter: str | None = None
    """What made the anatomy, if there was one."""
    tracer: str | None = None
    scan_fingerprint: str | None = None
    grid: Grid | None = None
    result: Result | None = None
    findings: tuple[Finding, ...] = ()
    obtained: dict[str, Obtained] = field(default_factory=dict)
    """How each of the model's options came by its value."""
    methods: str = ""
    checks: tuple[Check, ...] = ()
    blood: MeasuredInput | None = None
    blood_series: tuple[Row, ...] = ()
    free_fraction: float | None = None
    models: tuple[Row, ...] = ()
    decay: ImageDecay = field(default_factory=ImageDecay)
    drug: Drug | None = None
    units: str | None = None
    is_decay_corrected: bool | None = None
    name: str = "curves"
    """Of the scan or the table."""
    path: str | None = None
    """Of the scan."""
    atlas_name: str | None = None
    sets: tuple[Row, ...] = ()
    """Regions that were taken together, each with its `labels`."""
    request: dict[str, Any] | None = None
    """The arguments that it was asked for with, as far as a file can hold them."""

    package_version: str = __version__

    def __post_init__(self) -> None:
        for name in (*TABLES, "models", "blood_series"):
            object.__setattr__(self, name, Table(getattr(self, name)))

    def _repr_html_(self) -> str:
        from napari_slmm.pipeline.plotting import summary_html

        return summary_html(None, self)

    def _maps(self) -> dict[str, Any]:
        keys = ["suvr", "dvr"] if self.model.name == "suvr" else [self.key]
        own = {"_tissue": self.tissue_map, "": self.maps.get(self.key)}
        own["_se"] = self.maps.get(f"{self.key}_se")
        maps = {key + ending: image for key in keys for ending, image in own.items()}
        names = ("bpnd", "r1", "z_score", "reference", "svca_weights", "main_tissue")
        maps |= {name: getattr(self, name) for name in names}
        return maps | {"zones": self.zone_labels, "atlas_labels": self.atlas}

    def __repr__(self) -> str:
        counts = f"{len(self.lesions)} lesion(s), {len(self.regions)} region(s)"
        return f"<Quantities: {self.model.description}; {counts}>"

    @property
    def quantity(self) -> str:
        return self.model.quantity.name

    @property
    def key(self) -> str:
        """The quantity's column."""
        return self.model.quantity.key

    @property
    def raw_key(self) -> str:
        """The column of its uncorrected values, which is there if they were asked for."""
        return f"raw_{self.key}"

    @property
    def bpnd(self) -> np.ndarray | None:
        if self.dvr is None or self.model.quantity is not DVR:
            return None
        return np.where(self.dvr != 0, self.dvr - 1, 0)

    @property
    def suvr(self) -> np.ndarray | None:
        return self.dvr if self.model.quantity is SUVR else None

    @property
    def since_injection(self) -> Timing:
        """All frames, also those after the fit's end."""
        return self.timing.shifted(
            float(self.model.timing.frame_start[0] - self.timing.frame_start[0])
        )

    def finished(self) -> "Quantities":
        """With each table's last columns."""
        tables: dict[str, Any] = {
            name: tuple(
                finished(row, self.model, self.free_fraction) for row in getattr(self, name)
            )
            for name in TABLES
        }
        return replace(self, **tables)

    @property
    def maps(self) -> dict[str, np.ndarray]:
        """The quantity's map and its standard error, if the model gives any."""
        images = {name: getattr(self, name) for name in (self.key, f"{self.key}_se")}
        return {name: image for name, image in images.items() if image is not None}

    @property
    def tissue_map(self) -> np.ndarray | None:
        """The quantity in each voxel's main tissue."""
        image: np.ndarray | None = getattr(self, f"{self.key}_tissue")
        return image

    @property
    def maps_differ(self) -> str:
        """How the two maps differ, for a caption. Empty if there is only one."""
        if self.tissue_map is None:
            return ""
        return (
            f"The map of the main tissue has the {self.quantity} of each voxel's gray or white "
            "matter alone, and agrees with the tables. The map of whole voxels includes the CSF "
            "and the other tissue that share them, and so lies lower in the cortex."
        )

    @property
    def has_input(self) -> bool:
        """False for saved values whose blood is no longer at hand, so that no fit can be drawn."""
        return self.blood is not None or not isinstance(self.model, PlasmaModel)

    @staticmethod
    def name_of(row: Row) -> str:
        return row.get("name") or f"lesion {row['lesion']}"

    @staticmethod
    def labels_of(row: Row) -> list[int]:
        """Those of the atlas that a region or a set is made of."""
        return list(map(int, row["labels"].split())) if "labels" in row else [row["label"]]

    def curve_of(self, row: Row) -> np.ndarray | None:
        """For a row of any of the tables. An empty region has none."""
        name = self.name_of(row)
        if "lesion" in row:
            return self.lesion_curves.get(name)
        return self.curves.get(f"{name} {row.get('label')}", self.curves.get(name))

    @property
    def notes(self) -> tuple[str, ...]:
        absolute = (
            f"It is in {self.model.quantity.unit}. {self.blood.note if self.blood else ''}".strip()
        )
        relative = (
            f"It is relative to the reference, {self.reference_name}: binding there lowers every "
            "value."
        )
        if _TSPO_TRACER.search(re.sub(r"[\W_]", "", self.tracer or "")):
            relative += " TSPO tracers have no region that is free of binding."
        how = f"by {self.model.description}"
        if self.quantity == self.model.title:
            how = f"taken {' '.join(self.model.all_settings)}"
        return (
            f"{self.quantity} is {how}, on the {self.source}.",
            absolute if isinstance(self.model, PlasmaModel) else relative,
            *(
                ["The columns and files named dvr hold the SUVR."]
                if self.quantity == "SUVR"
                else []
            ),
            *texts(self.findings, "note"),
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        return texts(self.findings, "warning")

    @property
    def record(self) -> dict[str, Any]:
        """The content of quantification.json."""
        size = (
            self.grid and self.reference is not None and self.reference.sum() * self.grid.voxel_ml
        )
        left = {row["uncorrected"] for row in self.regions if "uncorrected" in row}
        return {
            "package_version": self.package_version,
            "quantity": self.quantity,
            "model": self.model.name,
            **{name: getattr(self.model, name, None) for name in ("t_star", "window", "k2prime")},
            "source": self.source,
            "pvc": self.pvc,
            "result": self.result and self.result.name,
            "reference": self.reference_name,
            "notes": self.notes,
            "warnings": self.warnings,
            "reference_kind": self.reference_kind,
            "reference_ml": float(size) if size else None,
            "uncorrected": max(left, key=len, default=None),
            "tracer": self.tracer,
            "scan_fingerprint": self.scan_fingerprint,
            "normal_white": documents.without_nan(self.normal_white),
            **{name: getattr(self.model, name, None) for name in ("delay", "blood_volume")},
            "blood": self.blood and self.blood.name,
            "methods": self.methods,
            "checks": [check.record for check in self.checks],
            "request": self.request,
            "scan_end": None
            if isinstance(self.timing, Untimed)
            else float(self.model.timing.frame_end[-1]) / 60,
            "obtained": {name: how.value for name, how in self.obtained.items()},
            "findings": [one._asdict() for one in self.findings],
            "segmenter": self.segmenter,
            "scan": {"name": self.name, "path": self.path},
            **{name: getattr(self.model, name) for name in ("t_end", "weights", "frame_weights")},
            "free_fraction": self.free_fraction,
            "atlas": self.atlas_name,
        }

    def plot_fit(self, name: str | None = None) -> "Figure":
        """Draw a TAC, the model's fit to it, and the residuals.

        Parameters
        ----------
        name : str, optional
            Of a region, a set, a zone or a lesion, such as 'lesion 1'. By default the first lesion,
            or else the first region.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it.
        """
        from napari_slmm.pipeline.plotting import plot_fit

        return plot_fit(self, name)

    def plot_zones(self) -> "Figure":
        """Draw the binding against the distance from each lesion's edge."""
        from napari_slmm.pipeline.plotting import plot_zones

        return plot_zones(self)

    def plot_blood(self) -> "Figure":
        """Draw the arterial samples, the input function and the parent fraction."""
        from napari_slmm.pipeline.plotting import plot_blood

        return plot_blood(self)

    @documented
    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the maps and tables, all or none.

        Parameters
        ----------
        folder : path
            It is made if need be, and other files in it are kept.
        {overwrite}

        Returns
        -------
        pathlib.Path
            The folder.
        """
        from napari_slmm.pipeline.save import save_quantities

        return save_quantities(self, Path(folder), overwrite=overwrite)


def parts_of(source: Any) -> tuple[Result | None, Quantities | None]:
    """The result and the quantities that it is, or that it holds."""
    result = source if isinstance(source, Result) else getattr(source, "result", None)
    return result, source if isinstance(source, Quantities) else getattr(source, "quantities", None)


def voxels_of(found: Quantities, row: Row) -> np.ndarray:
    """(x, y, z): a region, a set or a tissue. Normal-appearing white matter has no label."""
    result = found.result
    is_white = row["name"] == (found.normal_white or {}).get("name")
    if found.atlas is not None and not is_white:
        return np.isin(found.atlas, found.labels_of(row), kind="table")
    if result is None:
        assert found.grid is not None
        return np.zeros(found.grid.shape, bool)
    if is_white:
        is_outside = True if found.zone_labels is None else found.zone_labels == 0
        return (result.abundance("white") >= 0.5) & is_outside
    return result.abundance(row["name"]) >= 0.5


def middle_of(inside: np.ndarray) -> tuple[int, ...]:
    """The voxel nearest to the centre, which a folded region may not hold."""
    voxels = np.argwhere(inside)
    return tuple(voxels[np.square(voxels - voxels.mean(axis=0)).sum(axis=1).argmin()].tolist())


def rows_at(found: Quantities, voxel: tuple[int, ...]) -> dict[str, int]:
    """By table, the row that a voxel belongs to. Of several sets, it is the smallest."""
    result = found.result
    rows: dict[str, int] = {}
    tissue = None
    if result is not None and result.mask[voxel]:
        tissue = result.tissues[result.abundances[voxel].argmax()]

    def holds(row: Row) -> bool:
        if found.atlas is None:
            return row["name"] == tissue
        return found.atlas[voxel] != 0 and found.atlas[voxel] in found.labels_of(row)

    for table in ("regions", "sets"):
        own = [(row["volume_ml"], at) for at, row in enumerate(getattr(found, table)) if holds(row)]
        rows |= {table: min(own)[1]} if own else {}
    zone = None
    if found.zone_labels is not None and found.zone_labels[voxel]:
        zone = found.zones[found.zone_labels[voxel] - 1]
    if result is None:
        if zone and zone["zone"] in ("core", "rim"):
            rows["lesions"] = rows["zones"] = zone["lesion"] - 1
        return rows
    is_outlined = result.roi is not None and bool(result.roi[voxel])
    alike = [at for at, row in enumerate(found.lesions) if row["outlined"] == is_outlined]
    if is_outlined and zone:
        rows["lesions"] = rows["zones"] = zone["lesion"] - 1
    elif alike and (is_outlined or result.abundance("specific")[voxel] >= 0.5):
        centres = np.array([[found.lesions[at][axis] for axis in "xyz"] for at in alike])
        distances = np.linalg.norm(centres - apply_affine(result.affine, voxel), axis=1)
        rows["lesions"] = alike[distances.argmin()]
    return rows
