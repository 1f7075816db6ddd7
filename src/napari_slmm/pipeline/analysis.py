"""One subject, from files to maps, tables and a report.

`slmm.analyse`, the Analyse button, `slmm unmix` and `slmm batch` all run an `Analysis` from here.
They differ only in their `Plan`.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_slmm.core.docs import documented
from napari_slmm.core.errors import InputError, muted, warn_all
from napari_slmm.core.findings import Messages, unique
from napari_slmm.core.grid import Grid
from napari_slmm.core.maps import HasMaps
from napari_slmm.core.option import takes
from napari_slmm.core.options import (
    INPUT_OPTIONS,
    MNI,
    OWN,
    QUANTIFY_OPTIONS,
    SVCA,
    InputOptions,
    QuantifyOptions,
)
from napari_slmm.core.parsing import Label, as_labels
from napari_slmm.core.progress import Listener, reporting_to
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import SETTING_OPTIONS, Settings
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.start import Start
from napari_slmm.core.threads import beside
from napari_slmm.core.volume import Volume
from napari_slmm.io.files import PathArgument
from napari_slmm.io.loading import existing, load_mask
from napari_slmm.io.tables import label_names as naming
from napari_slmm.io.tables.label_sets import named_set, usual_sets
from napari_slmm.kernels.domain import combine
from napari_slmm.kernels.threads import quiet_blas
from napari_slmm.kinetics.models import ModelChoice
from napari_slmm.pipeline import inputs
from napari_slmm.pipeline.quantify import check_options, gives_suvr, norms_of, quantified
from napari_slmm.pipeline.reading import Pet, reading
from napari_slmm.pipeline.save import check_destination, save_result, save_static
from napari_slmm.pipeline.steps.mri import ReadyImages, with_mri_ready
from napari_slmm.pipeline.unmix import unmixed
from napari_slmm.preparation.cleaning import Cleaned
from napari_slmm.quantification.pvc.base import NoPvc
from napari_slmm.quantification.pvc.methods import chosen_pvc
from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.request import names_table, renamed
from napari_slmm.quantification.tables import USUAL

if TYPE_CHECKING:
    from napari_slmm.pipeline.register import Registration

USUAL_REFERENCE = "cerebellar cortex"

# `fwhm` is the unmixing's, and the GTM takes the result's. `realign` is left to the scan.
ANALYSIS_OPTIONS = INPUT_OPTIONS | QUANTIFY_OPTIONS | SETTING_OPTIONS
ANALYSIS_OPTIONS["realign"] = replace(SETTING_OPTIONS["realign"], usual=None)


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """What to do with one scan. Without `quantify`, it is only unmixed."""

    pet: Pet = ()
    inputs: InputOptions = field(default_factory=InputOptions)
    settings: Settings = field(default_factory=Settings)
    quantify: QuantifyOptions | None = None
    start: Start | None = None
    raw_dir: Path | None = None
    """The raw data set, if the scan is a derivative that does not say where that is."""
    realigns_if_needed: bool = False
    may_realign: bool = True
    """False if the user has said whether to. Else runs that were joined are realigned."""
    is_roi_optional: bool = False
    """In a batch, whether a scan may lack its lesion mask."""
    is_automatic: bool = False
    """Whether the MRI is registered and segmented if need be, and the tables are the usual ones."""
    derived: bool = False
    report: bool = False

    def __post_init__(self) -> None:
        if self.quantify is not None:
            check_options(self.quantify)

    @property
    def may_segment(self) -> bool:
        given = self.inputs
        if given.segment is None:
            is_needed = self.is_automatic or given.mni or given.atlas_space == MNI
            return is_needed and given.mri is not None and given.anatomy is None
        return given.segment

    def skips_unmixing(self, scan: Scan) -> bool:
        """A static scan gives its SUVR without. Unless the run is automatic, only if it must."""
        if self.quantify is None or not (scan.is_static and gives_suvr(scan, self.quantify)):
            return False
        return self.is_automatic or scan.n_frames < self.settings.n_tissues

    @classmethod
    def of(
        cls,
        options: dict[str, Any],
        settings: Settings | PathArgument | None = None,
        *,
        is_quantified: bool = True,
        is_automatic: bool = False,
        **others: Any,
    ) -> "Plan":
        """From any of the `ANALYSIS_OPTIONS`. `is_automatic` gives it the defaults of `analyse`."""
        given = {name: value for name, value in options.items() if value is not None}
        of_inputs = {name: given.pop(name) for name in INPUT_OPTIONS if name in given}
        of_tables = {
            name: given.pop(name)
            for name in QUANTIFY_OPTIONS
            if name in given and name not in SETTING_OPTIONS
        }
        return cls(
            inputs=InputOptions(**of_inputs),
            settings=inputs.as_settings(settings, given),
            quantify=QuantifyOptions(**of_tables) if is_quantified else None,
            realigns_if_needed=is_automatic and "realign" not in given,
            may_realign="realign" not in given,
            is_automatic=is_automatic,
            **others,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(HasMaps):
    """What `analyse` gives.

    Attributes
    ----------
    result : Result or None
        The abundances (x, y, z, K), the factors (L, K) and the variability. A static scan is not
        unmixed, and has none.
    quantities : Quantities
        The parametric maps (x, y, z), the tables of lesions and regions, and the methods paragraph.
    registration : Registration or None
        The MRI and the images that moved with it, if it was registered.
    mri : Volume or None
        The MRI, where it lies on the scan.
    notes, warnings : tuple of str
        Those of all steps.

    Examples
    --------
    >>> analysis = slmm.analyse("pet.nii.gz", mri="t1.nii.gz", roi="lesion.nii.gz")
    >>> analysis.quantities.lesions[0]["dvr"]
    >>> analysis.save("sub-01")
    """

    result: Result | None
    quantities: Quantities | None
    registration: "Registration | None"
    mri: Volume | None

    def __repr__(self) -> str:
        return f"<Analysis: {self.result!r}, {self.quantities!r}>"

    def _repr_html_(self) -> str:
        from napari_slmm.pipeline.plotting import summary_html

        return summary_html(self.result, self.quantities)

    @property
    def parts(self) -> list[Quantities | Result]:
        """Not public: those that it has, with the quantities first."""
        return [one for one in (self.quantities, self.result) if one is not None]

    def _maps(self) -> dict[str, Any]:
        return {name: image for part in self.parts for name, image in part._maps().items()}

    @property
    def _grid(self) -> Grid:
        return self.parts[0]._grid

    @property
    def warnings(self) -> tuple[str, ...]:
        of_tables = self.quantities.warnings if self.quantities else ()
        of_result = self.result.warnings if self.result else ()
        return tuple(dict.fromkeys([*of_result, *of_tables]))

    @property
    def notes(self) -> tuple[str, ...]:
        of_tables = self.quantities.notes if self.quantities else ()
        return tuple(dict.fromkeys([*(self.result.notes if self.result else ()), *of_tables]))

    @documented
    def save(
        self,
        folder: PathArgument,
        *,
        overwrite: bool = False,
        derived: bool = False,
        report: bool = True,
    ) -> Path:
        """Write the result folder with the tables in it, whole or not at all.

        Parameters
        ----------
        folder : path
            A new or empty folder, or that of an earlier result.
        {overwrite}
        derived : bool, optional
            Also write what `derive` gives.
        report : bool, optional
            Also write report.html.

        Returns
        -------
        pathlib.Path
            The folder.
        """
        return save_analysis(
            self, Path(folder), overwrite=overwrite, derived=derived, report=report
        )


class QuantificationFailed(InputError):
    """The scan was unmixed, and the `analysis` holds that, but it has no tables."""

    def __init__(self, message: str, analysis: Analysis) -> None:
        super().__init__(message)
        self.analysis = analysis


@takes(ANALYSIS_OPTIONS)
def analyse(
    pet: Pet,
    out: PathArgument | None = None,
    *,
    report: bool = True,
    derived: bool = False,
    overwrite: bool = False,
    settings: Settings | PathArgument | None = None,
    start: Start | None = None,
    progress: Listener | None = None,
    **options: Any,
) -> Analysis:
    """Go from a subject's files to parametric maps, tables and a report.

    The scan is realigned if the head has moved, and the MRI is registered unless it already lies
    on the scan's grid. It is segmented if no anatomy is given. ``realign=False``,
    ``register=False`` and ``segment=False`` prevent these. The scan is then unmixed and
    quantified. The reference region is the cerebellar cortex if the atlas has one, and
    else the subject's own gray matter that shows no binding. The tables have the usual sets of
    regions, and each value without PVC as well. A static scan, of one frame or of late ones, is not
    unmixed, and gives its SUVR.

    Parameters
    ----------
    pet : path, list of paths, nibabel image or Scan
        The scan (x, y, z, t), with its frame timing.
    out : path, optional
        The result folder to write, with the tables in it. Without one, nothing is saved.
    report : bool, optional
        Also write report.html.
    derived : bool, optional
        Also write what `derive` gives.
    {overwrite}
    {settings}
    start : Start, optional
        What `initialize` gave for this scan.
    {progress}
    {options}

    Returns
    -------
    Analysis
        With the `result` of `unmix` and the `quantities` of `quantify`.

    Raises
    ------
    InputError
        If an input cannot be used. Nothing is written then.

    See Also
    --------
    register, segment, unmix, quantify : The single steps.

    Examples
    --------
    >>> analysis = slmm.analyse("pet.nii.gz", "sub-01", mri="t1.nii.gz", roi="lesion.nii.gz")
    >>> analysis.quantities.lesions[0]["bpnd"]  # The lesion's binding potential.
    """
    plan = Plan.of(
        options, settings, is_automatic=True, pet=pet, start=start, derived=derived, report=report
    )
    with reporting_to(progress):
        analysis = run(plan, None if out is None else Path(out), overwrite=overwrite)
    warn_all(analysis.warnings)
    return analysis


def run(
    plan: Plan,
    out: Path | None,
    *,
    overwrite: bool,
    finish: Callable[[Analysis, Path], object] | None = None,
    read_scan: Callable[[], Scan] | None = None,
) -> Analysis:
    """`finish` may add files to the folder, before that takes its place. Issues no warning.

    A caller that has begun `reading` the plan's scan gives the function that waits for it.
    """
    if out is not None:
        check_destination(out, overwrite=overwrite)
    with muted(), quiet_blas:
        with ExitStack() as stack:
            begun = read_scan or stack.enter_context(
                reading(plan.pet, vars(plan.inputs), plan.raw_dir)
            )
            scan, images = _read_inputs(plan, begun)
        analysis = _analysed(plan, scan, images)
        if out is not None:
            save_analysis(
                analysis,
                out,
                overwrite=overwrite,
                derived=plan.derived,
                report=plan.report,
                finish=(lambda draft: finish(analysis, draft)) if finish else None,
            )
    return analysis


def save_analysis(
    analysis: Analysis,
    folder: Path,
    *,
    overwrite: bool,
    derived: bool,
    report: bool,
    finish: Callable[[Path], object] | None = None,
) -> Path:
    """`Analysis.save`, with a `finish` that may add files to the folder."""
    result, quantities = analysis.result, analysis.quantities
    if result is None:
        assert quantities is not None
        return save_static(
            quantities,
            folder,
            overwrite=overwrite,
            with_report=report,
            mri=analysis.mri,
            finish=finish,
        )
    # Whoever reads only result.json must see the tables' warnings too.
    of_tables = [one for one in quantities.findings if one.level == "warning"] if quantities else []
    return save_result(
        replace(result, findings=unique([*result.findings, *of_tables])),
        folder,
        overwrite=overwrite,
        derived=derived,
        with_report=report,
        mri=analysis.mri,
        quantities=quantities,
        finish=finish,
    )


def _read_inputs(plan: Plan, read_scan: Callable[[], Scan]) -> tuple[Scan, SubjectImages]:
    with beside(_read_images, plan) as read_images:
        # The first kernel to be called starts numba.
        combine(np.ones(1), np.ones((1, 1)))
        given, scan = read_images(), read_scan()
    return scan, inputs.as_images(scan, **given)


def _analysed(plan: Plan, scan: Scan, images: SubjectImages) -> Analysis:
    if plan.quantify is not None:
        _check_tables_can_be_made(plan.quantify, scan, images)
    settings = plan.settings
    # The person may have left the scanner between two runs.
    is_wanted = plan.realigns_if_needed or (plan.may_realign and scan.is_joined)
    if is_wanted and plan.start is None and can_be_realigned(scan):
        settings = settings.updated(realign=True)
    if plan.skips_unmixing(scan):
        return _of_static_scan(plan, scan, _with_mri_ready(plan, scan, images), settings)
    # A start says itself how its scan was cleaned.
    clean = partial(Cleaned.of, scan, settings, checks_motion=True)
    with nullcontext() if plan.start else beside(clean) as cleaning:
        ready = _with_mri_ready(plan, scan, images)
        images, basis = ready.images, inputs.as_basis(plan.inputs.basis)
        result = unmixed(scan, images, settings, basis, plan.start, cleaning)
    move = result.provenance.mri_move
    mri = move.follow(images.mri, scan.grid) if move and images.mri else images.mri
    analysis = Analysis(result, None, ready.registration, mri)
    if plan.quantify is None:
        return analysis
    options = _with_images(plan, images)
    try:
        if plan.is_automatic:
            options = with_usual_tables(options, result, images.anatomy)
        return replace(analysis, quantities=quantified(result, options))
    except InputError as error:
        raise QuantificationFailed(str(error), analysis) from error


def _with_mri_ready(plan: Plan, scan: Scan, images: SubjectImages) -> ReadyImages:
    return with_mri_ready(
        scan,
        images,
        plan.settings,
        register=plan.inputs.register,
        # A start brings its own tissues.
        segment=False if plan.start and not plan.inputs.segment else plan.inputs.segment,
        mni=plan.inputs.mni,
        atlas_space=plan.inputs.atlas_space,
        is_automatic=plan.is_automatic,
    )


def _with_images(plan: Plan, images: SubjectImages) -> QuantifyOptions:
    """Its options, with the atlas and the reference where they now lie."""
    assert plan.quantify is not None
    return replace(
        plan.quantify,
        atlas=images.atlas,
        atlas_space=plan.inputs.atlas_space,
        reference=images.reference or plan.quantify.reference,
    )


def _of_static_scan(plan: Plan, scan: Scan, ready: ReadyImages, settings: Settings) -> Analysis:
    assert plan.quantify is not None
    images = ready.images
    # No unmixing has taken the anatomy's regions, or the PSF.
    options = replace(_with_images(plan, images), atlas=images.atlas or images.anatomy)
    if chosen_pvc(options) is not NoPvc:
        options = replace(options, fwhm=settings.fwhm)
    if plan.is_automatic:
        options = with_usual_tables(options, None, images.anatomy)
    return Analysis(
        None, quantified(scan, options, images, settings), ready.registration, images.mri
    )


def _read_images(plan: Plan) -> dict[str, Any]:
    """By the fields of `SubjectImages`. Arrays stay as they are, until the scan's grid is known."""
    given = plan.inputs
    images = {role: _read(getattr(given, role), role) for role in ("mri", "anatomy", "atlas")}
    if plan.quantify is not None and plan.quantify.blood is None:
        images["reference"] = _read(plan.quantify.reference_image, "reference")
    return images | {
        "roi": _read_mask(given.roi, "roi", given.roi_labels),
        "mask": _read_mask(given.mask, "mask", given.mask_labels),
        "tissue_maps": {
            tissue: _read(one, f"{tissue} map") for tissue, one in (given.tissue_maps or {}).items()
        },
    }


def _read(image: Any, role: str) -> Any:
    return inputs.read_volume(image, role) if isinstance(image, inputs.READABLE) else image


def _read_mask(mask: Any, role: str, labels: Sequence[Label] | None) -> Any:
    if isinstance(mask, str | PathLike):
        return load_mask(mask, labels=labels)
    mask = _read(mask, role)
    if labels is None:
        return mask
    if isinstance(mask, Volume):
        return naming.select_labels(mask, labels)
    return naming.select_labels(Volume(np.asarray(mask), np.eye(4), "mask"), labels).data


def _check_tables_can_be_made(options: QuantifyOptions, scan: Scan, images: SubjectImages) -> None:
    """A slip in these would otherwise show only after the long steps."""
    if scan.timing is None and scan.n_frames > 1:
        raise InputError(
            f"'{scan.name}' has no frame timing, which kinetic models need. Give it (--timing)."
        )
    ModelChoice.of(options, is_static=scan.is_static).check_decay(
        scan.decay_corrected, "The scan is", Messages()
    )
    if options.blood is not None:
        existing(options.blood)
    norms_of(options)
    atlas = images.atlas or images.anatomy
    if atlas is None:
        return
    sets = [str(one) for one in as_labels(options.sets or ()) if one != USUAL]
    labels: list[Label] = [name for one in sets for name in one.split("+")]
    if options.reference_labels is not None and options.blood is None and not images.reference:
        labels += as_labels(options.reference_labels)
    naming.label_numbers(atlas, labels, names_table(options))


def can_be_realigned(scan: Scan) -> bool:
    """Not if it has been, or if it is a single slice or frame."""
    return scan.past.motion is None and min(scan.grid.shape) > 1 and scan.n_frames > 1


def with_usual_tables(
    options: QuantifyOptions, result: Result | None, anatomy: Volume | None
) -> QuantifyOptions:
    """With what `analyse` and the viewer take for each choice that was left open."""
    legend = result.regions.legend if result and result.regions else None
    atlas, table = options.atlas or (result.kept_atlas if result else None), names_table(options)
    if atlas is not None:
        names = list(naming.all_label_names(atlas, table).values())
    elif legend is not None:
        names = list(renamed(legend.names, table).values())
    else:
        # The anatomy's regions are the table's, also where it did not guide the run.
        names = list(naming.all_label_names(anatomy, table).values()) if anatomy else []
        if usual_sets(names):
            options = replace(options, atlas=anatomy)
        else:
            names = []
    if options.sets is None and usual_sets(names):
        options = replace(options, sets=(USUAL,))
    if options.blood is None and not options.names_a_reference:
        norms, usual = norms_of(options), usual_reference(names)
        follows_controls = norms and norms.protocol.reference_kind in (SVCA, OWN)
        if usual and not follows_controls:
            options = replace(options, reference_labels=(usual,))
    return replace(options, with_raw=options.with_raw or result is None or result.scan is not None)


def usual_reference(region_names: Sequence[str]) -> str | None:
    """The name of the set that is the reference, if an atlas with these regions has it."""
    return USUAL_REFERENCE if named_set(USUAL_REFERENCE, region_names) else None
