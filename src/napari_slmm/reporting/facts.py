"""What a result records, in words."""

from dataclasses import asdict
from itertools import groupby
from typing import Any

import numpy as np

from napari_slmm.core.provenance import ImageRecord
from napari_slmm.core.result import Result
from napari_slmm.core.settings import SETTING_OPTIONS
from napari_slmm.core.wording import frames_named

_FIGURES = {
    "brain_ml": ("Brain", "{:.0f} mL"),
    "specific_ml": ("Specific binding", "{:.1f} mL"),
    "measured_fwhm": ("PSF as measured", "{:.1f} mm"),
    "excluded_voxels": ("Voxels left out", "{}"),
    "misfit_share": ("Brain with structure in its residual", "{:.1%}"),
    "noise_correlation": ("Voxels that share one draw of noise", "{:.1f}"),
}


def scan_facts(result: Result) -> dict[str, str]:
    scan = result.provenance.scan
    sizes = " x ".join(f"{size:.3g}" for size in result.grid.voxel_size)
    return {
        "Scan": scan.path or scan.name,
        "Tracer": scan.tracer or "not recorded",
        "Frames": _schedule(result),
        "Voxels": f"{' x '.join(map(str, result.grid.shape))}, of {sizes} mm",
        "Units": result.units or "not recorded",
    }


def _schedule(result: Result) -> str:
    timing = result.since_injection
    if timing is None:
        return f"{len(result.factors)}, with no timing"
    runs = [
        f"{len(list(run))} x {length:g} s"
        for length, run in groupby(timing.frame_duration.round(1))
    ]
    span = f"{timing.frame_start[0] / 60:.3g} to {timing.frame_end[-1] / 60:.3g}"
    return f"{len(timing)}, from {span} minutes after the injection: {', '.join(runs)}"


def preparation_facts(result: Result) -> dict[str, str]:
    provenance, motion = result.provenance, result.motion
    left_out, images = provenance.scan.left_out, provenance.images
    tissues = {f"Map of {name}": one for name, one in provenance.tissue_maps.items()}
    if "anatomy" in images:
        tissues["Anatomy"] = images["anatomy"]
    return {
        "Frames left out": frames_named(left_out) if left_out else "none",
        "Motion": f"corrected, up to {motion.distances.max():.1f} mm"
        if motion
        else "not corrected",
        "Lesion mask": _image(images.get("roi")) or "none",
        "Brain mask": _image(images.get("mask")) or "found in this run",
        **{name: _image(one) for name, one in tissues.items()},
        "Guided by the MRI": "yes" if result.provenance.is_guided_by_anatomy else "no",
    }


def _image(record: ImageRecord | None) -> str:
    if not record:
        return ""
    labels = f", labels {_shown(record.labels)}" if record.labels else ""
    moved = "" if record.matrix is None else ", registered to the scan"
    return f"{record.path or record.name}{labels}{moved}"


def fit_facts(result: Result) -> dict[str, str]:
    figures = asdict(result.figures)
    facts = {
        name: form.format(figures[key])
        for key, (name, form) in _FIGURES.items()
        if figures.get(key) is not None
    }
    if spread := result.figures.abundance_uncertainty:
        shown = ", ".join(f"{tissue} {value:.2f}" for tissue, value in spread.items())
        facts["Noise in the fractions of one voxel, unsmoothed"] = shown
    return facts | {"Stopped": f"after {result.iterations} iterations: {result.stop_reason}"}


def settings_facts(result: Result) -> dict[str, str]:
    used = {one.title: getattr(result.settings, name) for name, one in SETTING_OPTIONS.items()}
    return {title: _shown(value) for title, value in used.items() if value is not None}


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
