"""Unmixing a scan: prepare, regions, basis, initialize, unmix and review."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError, warn_all
from napari_slmm.core.option import takes
from napari_slmm.core.progress import Listener, reporting_to
from napari_slmm.core.provenance import ImageRecord
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import SETTING_OPTIONS, Settings
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.start import Start
from napari_slmm.io.files import PathArgument
from napari_slmm.kernels.threads import quiet_blas
from napari_slmm.pipeline import inputs
from napari_slmm.pipeline.inputs import ScanArgument, VolumeArgument
from napari_slmm.pipeline.steps.basis import choose_basis
from napari_slmm.pipeline.steps.mri import with_mri_ready
from napari_slmm.pipeline.steps.prepare import prepare, with_regions
from napari_slmm.pipeline.steps.review import review
from napari_slmm.pipeline.steps.solve import solve
from napari_slmm.pipeline.steps.start import make_start, needs_basis, with_basis_region
from napari_slmm.preparation.cleaning import Cleaned


@takes(SETTING_OPTIONS)
def unmix(
    scan: ScanArgument,
    roi: VolumeArgument | None = None,
    *,
    mask: VolumeArgument | None = None,
    basis: Basis | PathArgument | None = None,
    start: Start | None = None,
    tissue_maps: Mapping[str, VolumeArgument] | None = None,
    anatomy: VolumeArgument | None = None,
    atlas: VolumeArgument | None = None,
    mri: VolumeArgument | None = None,
    segment: bool = False,
    register: bool | None = None,
    mni: bool = False,
    atlas_space: str | None = None,
    settings: Settings | PathArgument | None = None,
    progress: Listener | None = None,
    **options: Any,
) -> Result:
    """Unmix a dynamic scan into specific binding, gray matter, white matter and blood.

    Each voxel's time-activity curve (TAC) is taken as a mixture of one factor for each tissue,
    blurred by the point spread function. The specific binding factor varies from voxel to
    voxel.

    Parameters
    ----------
    {scan}
    {roi}
    {mask}
    {basis}
    start : Start, optional
        What `initialize` gave for this scan. It brings its own brain mask and tissue maps.
    {tissue_maps}
    {anatomy}
    {atlas}
    mri : path, nibabel image or Volume, optional
        The MRI. Unless it is segmented, it does not enter the fit, but later images follow it.
    segment : bool, optional
        Take the anatomy from the MRI, which must be a T1.
    register : bool, optional
        Register the MRI first, with all that does not lie on the scan's grid. By default, only a
        T1 that is to be segmented, and has been neither registered nor resliced to the scan.
    mni : bool, optional
        Find the transform to MNI space, so that `Result.save` writes the maps there too. The T1 is
        segmented for that, if there is no anatomy.
    atlas_space : {'mni', 'subject'}, optional
        Where the atlas lies. By default that is told by its name, its grid and how it fits.
    {settings}
    {progress}
    {options}

    Returns
    -------
    Result
        The abundances (x, y, z, K), the factors (L, K) and the variability (x, y, z, Nv).

    Raises
    ------
    InputError
        If an input cannot be read, or does not fit the scan.

    See Also
    --------
    analyse : From a subject's files to tables, in one call.
    quantify : Kinetic models on the result.

    Examples
    --------
    >>> result = slmm.unmix("pet.nii.gz", "lesion.nii.gz", anatomy="aseg.mgz")
    >>> result.abundance("specific").max()
    >>> result.save("unmixed")
    """
    with reporting_to(progress):
        scan = inputs.as_scan(scan)
        images = inputs.as_images(
            scan, tissue_maps, roi=roi, mask=mask, anatomy=anatomy, atlas=atlas, mri=mri
        )
        settings = inputs.as_settings(settings, options)
        images = with_mri_ready(
            scan,
            images,
            settings,
            register=register,
            segment=segment or None,
            mni=mni,
            atlas_space=atlas_space,
        ).images
        result = unmixed(scan, images, settings, inputs.as_basis(basis), start)
    warn_all(result.warnings)
    return result


def unmixed(
    scan: Scan,
    images: SubjectImages,
    settings: Settings,
    basis: Basis | None,
    start: Start | None,
    cleaning: Callable[[], Cleaned] | None = None,
) -> Result:
    """`unmix`, for callers that have read the inputs and report the warnings themselves.

    One that has begun to clean the scan gives the function that waits for that.
    """
    with quiet_blas:
        if start is not None:
            images, basis, settings = _resume(start, scan, images, basis, settings)
        images = with_basis_region(images, basis, scan)
        cleaning = cleaning or partial(Cleaned.of, scan, settings, checks_motion=True)
        prepared = with_regions(prepare(scan, images, settings, cleaning))
        basis = choose_basis(prepared, basis) if needs_basis(prepared) else None
        start = start or make_start(prepared, basis)
        result = solve(prepared, start, basis, settings)
        return review(prepared, result)


def _resume(
    start: Start, scan: Scan, given: SubjectImages, basis: Basis | None, settings: Settings
) -> tuple[SubjectImages, Basis | None, Settings]:
    """What a start brings with it. Its basis holds only for its own lesion."""
    if start.scan_fingerprint != scan.fingerprint or not start.grid.matches(scan.grid):
        raise InputError(f"The start was made from another scan than '{scan.name}'.")
    own_mask = ImageRecord.of(start.sources.mask) if start.sources.mask else None
    has_other_mask = given.mask and not ImageRecord.of(given.mask).is_of_same_file(own_mask)
    if given.tissue_maps or given.anatomy or has_other_mask:
        raise InputError(
            "A start brings its own brain mask and tissues. Give the masks to the "
            "initialization, or unmix without the start."
        )
    for name in ("realign", "drop_frames"):
        if getattr(settings, name) and getattr(settings, name) != start.preparation.get(name):
            raise InputError(f"The start was made without this {name}. Give it to both steps.")
    same_lesion = given.roi is None or (
        start.roi is not None and np.array_equal(given.roi.data, start.roi.data)
    )
    return (
        replace(
            start.sources,
            roi=given.roi or start.roi,
            atlas=given.atlas or start.sources.atlas,
            mri=given.mri,
            reference=given.reference,
            findings=given.findings,
        ),
        basis or (start.basis if same_lesion else None),
        settings.updated(
            n_tissues=len(start.tissues), start_method=start.method, **start.preparation
        ),
    )


@takes(SETTING_OPTIONS)
def initialize(
    scan: ScanArgument,
    roi: VolumeArgument | None = None,
    *,
    mask: VolumeArgument | None = None,
    basis: Basis | PathArgument | None = None,
    tissue_maps: Mapping[str, VolumeArgument] | None = None,
    anatomy: VolumeArgument | None = None,
    atlas: VolumeArgument | None = None,
    settings: Settings | PathArgument | None = None,
    progress: Listener | None = None,
    **options: Any,
) -> Start:
    """Find the brain, and a starting TAC and abundance map for each tissue.

    `unmix` does this itself. Call it to look at the start, or to give its tissues other names.

    Parameters
    ----------
    {scan}
    {roi}
    {mask}
    {basis}
    {tissue_maps}
    {anatomy}
    {atlas}
    {settings}
    {progress}
    {options}

    Returns
    -------
    Start
        For the `start` of `unmix`.

    Examples
    --------
    >>> start = slmm.initialize("pet.nii.gz", "lesion.nii.gz", fwhm=6)
    >>> result = slmm.unmix("pet.nii.gz", start=start, fwhm=6)
    """
    with reporting_to(progress), quiet_blas:
        scan = inputs.as_scan(scan)
        sources = inputs.as_images(
            scan, tissue_maps, roi=roi, mask=mask, anatomy=anatomy, atlas=atlas
        )
        basis = inputs.as_basis(basis)
        sources = with_basis_region(sources, basis, scan)
        prepared = prepare(scan, sources, inputs.as_settings(settings, options))
        placed = choose_basis(prepared, basis) if needs_basis(prepared) else None
        # Unmixing places a given basis itself, on whatever frames it then has.
        start = replace(make_start(prepared, placed), basis=basis or placed)
    warn_all([*start.warnings, *(start.basis.warnings if start.basis else ())])
    return start
