"""From a scan and its masks to the packed, scaled form that the three steps work on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.findings import Messages
from napari_slmm.core.memory import require_memory
from napari_slmm.core.progress import report
from napari_slmm.core.provenance import Obtained
from napari_slmm.core.regions import RegionalFit
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import PAPER_FWHM, RETIRED, Settings
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.threads import beside
from napari_slmm.core.volume import Volume
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation.brain.landmarks import (
    Landmarks,
    find_blood,
    find_high_uptake,
    find_landmarks,
)
from napari_slmm.preparation.brain.mask import find_brain, size_warning, trim_to_brain
from napari_slmm.preparation.cleaning import Cleaned
from napari_slmm.preparation.mri.anatomy import (
    guiding_anatomy,
    lesion_mask_of,
    refuse_countless_lesions,
)
from napari_slmm.preparation.mri.fitting import Anatomy
from napari_slmm.preparation.noise import estimate_frame_noise, sample, slice_weights
from napari_slmm.preparation.observation import Observation, width_from_spectrum
from napari_slmm.preparation.summaries import Summaries, require_activity, summarize
from napari_slmm.pvc.compartments import head_compartments
from napari_slmm.pvc.design import View
from napari_slmm.pvc.fit import Blur, fit_regions
from napari_slmm.unmixing.initialization import find_background

_FEWEST_VOXELS = 20


@dataclass(eq=False)
class Prepared:
    """What the steps share. Each fills in `settings`, and adds to `messages`.

    The observation holds the voxels that are mostly brain. `lesion_mask` and `weights`, each
    voxel's in a fit, are (z, y, x). `psf` says how the settings' width was obtained.
    """

    scan: Scan
    sources: SubjectImages
    settings: Settings
    observation: Observation
    summaries: Summaries
    lesion_mask: np.ndarray
    weights: np.ndarray
    maps: dict[str, Volume]
    anatomy: Anatomy | None
    messages: Messages
    psf: Obtained
    regions: RegionalFit | None = None

    @cached_property
    def given_mask(self) -> np.ndarray | None:
        mask, grid = self.sources.mask, self.scan.grid
        return None if mask is None else grid.to_stack(mask.mask_on(grid))

    @cached_property
    def possible(self) -> np.ndarray:
        """(z, y, x): where there may be any brain."""
        brain = self.observation.domain
        if self.settings.is_auto:
            brain = brain.widened(self.observation.resolution / 2)
        given = True if self.given_mask is None else self.given_mask
        return brain.mask & self.summaries.measured & given

    @cached_property
    def landmarks(self) -> Landmarks:
        return find_landmarks(self.observation)

    @cached_property
    def marked(self) -> np.ndarray:
        """The packed voxels of the lesion mask; none without one."""
        return self.observation.domain.pack(self.lesion_mask)

    @cached_property
    def high_uptake(self) -> np.ndarray:
        return find_high_uptake(self.observation, self.landmarks)

    @cached_property
    def background(self) -> np.ndarray:
        """(L, at least 3): the TACs of gray matter, white matter, blood and further tissues."""
        frames = self.scan.grid.to_stack(self.scan.data)
        blood = find_blood(self.observation, frames, self.weights > 0.5)
        suspect = self.marked if self.marked.any() else self.high_uptake
        count = max(self.settings.n_tissues - 1, 3)
        return find_background(self.observation, self.landmarks, suspect, blood, count)

    @property
    def mask(self) -> np.ndarray:
        return self.scan.grid.from_stack(self.observation.domain.mask)

    def choose(self, **defaults: object) -> Settings:
        self.settings = self.settings.with_defaults(**defaults)
        return self.settings

    def use_psf(self, fwhm: float) -> None:
        """What was found under the former width, such as the landmarks, is near enough."""
        self.settings, self.psf = self.settings.updated(fwhm=fwhm), Obtained.ESTIMATED
        self.observation = self.observation.with_psf(self.scan.grid.stack_widths(fwhm))

    def pack(self, array: np.ndarray) -> np.ndarray:
        """(x, y, z, ...) on the scan's grid to (..., N)."""
        return self.observation.domain.pack(self.scan.grid.to_stack(array))

    def unpack(self, rows: np.ndarray) -> np.ndarray:
        return self.scan.grid.from_stack(self.observation.domain.unpack(rows))


def prepare(
    scan: Scan,
    sources: SubjectImages,
    settings: Settings,
    cleaning: Callable[[], Cleaned] | None = None,
) -> Prepared:
    """`cleaning` gives the cleaned scan. By default that is not checked for motion."""
    _check_sizes(scan, settings)
    require_memory(40 * int(np.prod(scan.grid.shape)), f"Masking '{scan.name}'")
    # Most scans are left as they are, so the anatomy is fitted while they are checked.
    with beside(_Placed.on, scan, sources, settings) as on_given_scan:
        refuse_countless_lesions(sources, scan)
        cleaned = cleaning() if cleaning else Cleaned.of(scan, settings, checks_motion=False)
        _check_sizes(cleaned.scan, settings)
        placed = on_given_scan() if cleaned.scan.data is scan.data else None
    scan, messages = cleaned.scan, cleaned.messages
    settings = _with_kept_noise(scan, settings)
    summaries, sources, maps, anatomy, found = placed or _Placed.on(scan, sources, settings)
    messages.findings += found.findings
    messages.checks += found.checks
    if sources.atlas is not None and anatomy is None:
        messages.note(
            "atlas",
            f"The atlas '{sources.atlas.name}' is kept for the tables. It enters the unmixing "
            "only under the default method, with the anatomy or maps of gray and white matter.",
        )
    if anatomy and sources.renamed.get("gray") == "white":
        fractions = {sources.renamed.get(name, name): m for name, m in anatomy.fractions.items()}
        anatomy = replace(anatomy, fractions=fractions)
    observed = partial(_observed, scan, sources, summaries, maps, anatomy, messages)
    prepared = observed(settings, Obtained.ASSUMED if settings.fwhm is None else Obtained.GIVEN)
    if settings.fwhm is None and anatomy is None and (width := _measured_psf(prepared)):
        # The edge of the brain mask follows the PSF.
        del prepared
        prepared = observed(settings.updated(fwhm=width), Obtained.ESTIMATED)
    _check_brain(prepared)
    return prepared


class _Placed(NamedTuple):
    """The scan's summaries, and the subject's images as they fit those."""

    summaries: Summaries
    sources: SubjectImages
    maps: dict[str, Volume]
    anatomy: Anatomy | None
    messages: Messages

    @classmethod
    def on(cls, scan: Scan, sources: SubjectImages, settings: Settings) -> "_Placed":
        report("Masking")
        messages = Messages()
        if unused := [name for name in RETIRED if getattr(settings, name) is not None]:
            messages.note("settings", f"The present model has no use for {', '.join(unused)}.")
        for volume in filter(None, (sources.roi, sources.mask)):
            messages.note("mask", *volume.mask_notes)
        summaries = summarize(scan)
        require_activity(scan, summaries)
        if excluded := int(np.count_nonzero(~summaries.finite)):
            messages.warn("frames", f"{excluded} voxel(s) hold NaN or infinity, and were left out.")
        if lacking := int(np.count_nonzero(summaries.lacking)):
            messages.add(
                "frames",
                "note" if settings.realign else "warning",
                f"{lacking} voxel(s) are out of view in some frames, and were left out.",
            )

        guiding = guiding_anatomy(scan, sources, settings, summaries, messages)
        return cls(summaries, *guiding, messages)


def _observed(
    scan: Scan,
    sources: SubjectImages,
    summaries: Summaries,
    maps: dict[str, Volume],
    anatomy: Anatomy | None,
    messages: Messages,
    settings: Settings,
    obtained: Obtained,
) -> Prepared:
    lesion_mask = lesion_mask_of(sources, scan)
    settings = _with_psf(scan, settings, anatomy).with_defaults(trim_mask=settings.is_auto)
    psf = scan.grid.stack_widths(settings.fwhm)
    domain = _brain(scan, sources.mask, settings, summaries, anatomy)
    if sources.roi is not None and not (lesion_mask & domain.mask).any():
        raise InputError(f"The mask '{sources.roi.name}' does not overlap the brain mask.")
    require_memory(working_bytes(scan, domain.size, settings), f"Unmixing '{scan.name}'")
    frames = scan.grid.to_stack(scan.data)
    data, weights = domain.pack(frames), summaries.measured.astype(np.float32)
    if settings.is_auto:
        report("Measuring the noise")
        settings = settings.with_defaults(frame_noise=tuple(estimate_frame_noise(domain, data)))
        scale = np.array(settings.frame_noise)
        weights *= slice_weights(frames, summaries.uptake, scale)
    else:
        scale = np.full(scan.n_frames, np.sqrt(np.mean(np.square(sample(data), dtype=float))))
    data /= scale[:, None].astype(np.float32)
    observation = Observation(domain, data, scale, psf, scan.since_injection)
    return Prepared(
        scan,
        sources,
        settings,
        observation,
        summaries,
        lesion_mask,
        weights,
        maps,
        anatomy,
        messages,
        obtained,
    )


def working_bytes(scan: Scan, n_masked: int, settings: Settings) -> int:
    """The memory that a run needs beside the scan: TACs, the solver's maps, and the result."""
    n_maps = settings.n_tissues + settings.n_components + 6 * settings.is_auto
    packed = n_masked * (2 * scan.n_frames + 12 * n_maps + 12)
    return 4 * (packed + int(np.prod(scan.grid.shape)) * (n_maps + 5))


def _with_kept_noise(scan: Scan, settings: Settings) -> Settings:
    noise, past = settings.frame_noise, scan.past
    if noise is None or len(noise) == scan.n_frames:
        return settings
    if len(noise) != past.n_frames:
        raise InputError(
            f"frame_noise has {len(noise)} values, and '{scan.name}' has {past.n_frames} frames."
        )
    return settings.updated(frame_noise=[noise[number - 1] for number in past.kept])


def _with_psf(scan: Scan, settings: Settings, anatomy: Anatomy | None) -> Settings:
    """The PSF that was given, or else a first estimate."""
    settings = settings.with_defaults(fwhm=anatomy.fwhm if anatomy else PAPER_FWHM)
    psf, grid = scan.grid.stack_widths(settings.fwhm), scan.grid
    if (psf / grid.stack_spacing).max() > min(50, max(max(grid.shape) / 6, 10)):
        raise InputError(
            f"A PSF of {psf.max():g} mm spans {(psf / grid.stack_spacing).max():.0f} voxels of "
            f"'{scan.name}', whose header gives a voxel size of {grid.voxel_size.min():g} mm. "
            "Check the units of both: the voxel size may be in cm."
        )
    return settings


def _measured_psf(prepared: Prepared) -> float | None:
    """In mm, from the scan's own detail, for want of an anatomy."""
    settings, scan = prepared.settings, prepared.scan
    frames = scan.grid.to_stack(scan.data)
    width = width_from_spectrum(prepared.observation, frames) if settings.is_auto else None
    if width:
        prepared.messages.note(
            "psf",
            f"The PSF was measured from the scan's detail: {width:.1f} mm, to about 15 %. Give "
            f"your scanner's FWHM if you know it.",
        )
    elif settings.models_psf:
        prepared.messages.warn(
            "psf",
            f"No PSF width was given, so the paper's {PAPER_FWHM} mm is assumed. Give your "
            "scanner's FWHM, 0 for none, or the anatomy to measure it from.",
        )
    return round(width, 1) if width else None


def _brain(
    scan: Scan,
    mask: Volume | None,
    settings: Settings,
    summaries: Summaries,
    anatomy: Anatomy | None,
) -> Domain:
    """The voxels that are mostly brain."""
    grid, measured = scan.grid, summaries.measured
    spacing, psf = grid.stack_spacing, grid.stack_widths(settings.fwhm)
    given = None if mask is None else grid.to_stack(mask.mask_on(grid))
    if given is not None and not (settings.trim_mask and (given & measured).any()):
        brain = given
    elif anatomy is not None:
        brain = anatomy.brain & (True if given is None else given)
    elif given is None:
        brain = find_brain(summaries.uptake, grid, psf, summaries.inflow)
    else:
        brain = trim_to_brain(given, summaries.uptake, spacing, psf)
    brain = brain & measured
    size = int(np.count_nonzero(brain))
    if size < max(_FEWEST_VOXELS, settings.n_tissues):
        raise InputError(f"The brain mask covers only {size} voxel(s) that hold activity.")
    return Domain(brain, spacing)


def _check_brain(prepared: Prepared) -> None:
    domain, grid = prepared.observation.domain, prepared.scan.grid
    volume = domain.size * grid.voxel_ml
    prepared.messages.check(
        "Brain mask", f"It measures {volume:.4g} mL", volume, size_warning(domain, grid)
    )
    given, summaries = prepared.given_mask, prepared.summaries
    if given is None:
        return
    removed = np.count_nonzero(given & summaries.finite & ~summaries.lacking & ~prepared.possible)
    if removed:
        prepared.messages.add(
            "mask",
            "warning" if removed > 0.1 * np.count_nonzero(given) else "note",
            f"{removed} of the brain mask's {np.count_nonzero(given)} voxels look like CSF, "
            "scalp or air, or are zero throughout, and were left out.",
        )


def _check_sizes(scan: Scan, settings: Settings) -> None:
    if scan.n_frames == 1:
        raise InputError(
            f"'{scan.name}' is a static image. Unmixing needs a dynamic (4D) scan. For its SUVR, "
            "analyse or quantify it."
        )
    if scan.n_frames < settings.n_tissues:
        raise InputError(
            f"'{scan.name}' has {scan.n_frames} frames, too few to tell {settings.n_tissues} "
            "tissues apart."
        )
    if scan.timing and scan.injection_start >= scan.timing.frame_end[-1]:
        raise InputError(
            f"The injection, at {scan.injection_start:g} s, comes after the last frame of "
            f"'{scan.name}', which ends at {scan.timing.frame_end[-1]:g} s."
        )
    if np.prod(scan.grid.shape) < _FEWEST_VOXELS:
        raise InputError(f"'{scan.name}' has too few voxels to unmix: {scan.grid.shape}.")


def with_regions(prepared: Prepared) -> Prepared:
    """With its `regions`, if an anatomy guides the run, and the PSF and warp that they give."""
    anatomy, scan, observation = prepared.anatomy, prepared.scan, prepared.observation
    if anatomy is None:
        return prepared
    report("Fitting the regions")
    is_psf_stated = prepared.psf is Obtained.GIVEN
    brain, frames = observation.domain, scan.grid.to_stack(scan.data)
    head = (anatomy, prepared.sources, scan.grid, brain, prepared.lesion_mask)
    with beside(head_compartments, *head) as cut:
        view = View.around(brain, frames, observation.scale, prepared.weights)
        blood = prepared.background[:, 2] * observation.scale
        compartments, legend = cut()
    observation.release_smooth()
    blur = Blur(observation.psf, is_psf_stated)
    fit, factor, displacement = fit_regions(view, compartments, blur, anatomy.motion, blood)
    width = factor * float(np.sqrt(np.mean(observation.psf[brain.long_axes] ** 2)))
    prepared.regions = replace(fit, legend=legend)
    moved = displacement.of_fractions(np.array(list(anatomy.fractions.values())))
    prepared.anatomy = replace(
        anatomy,
        fractions=dict(zip(anatomy.fractions, moved, strict=True)),
        labels=None,
        fwhm=round(width, 1) or anatomy.fwhm,
    )
    if not is_psf_stated:
        prepared.messages.note("psf", f"The PSF was measured from the anatomy: {width:.1f} mm.")
        prepared.use_psf(round(width, 1))
    return prepared
