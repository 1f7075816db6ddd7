"""A result's provenance and findings as result.json has them, in every format version."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from napari_slmm.core.findings import Check, Finding, Messages
from napari_slmm.core.provenance import (
    FitFigures,
    ImageRecord,
    Known,
    Obtained,
    Provenance,
    ScanRecord,
)
from napari_slmm.core.spaces import MriMove
from napari_slmm.core.timing import Drug, Timing

_IMAGES = ("roi", "mask", "anatomy", "atlas", "mri")


def inputs_json(provenance: Provenance) -> dict[str, Any]:
    scan, move, timing = provenance.scan, provenance.mri_move, provenance.scan.file_timing
    images = {role: image.to_json() for role, image in provenance.images.items()}
    basis = {"origin": provenance.basis_origin, "source": provenance.basis_source}
    return {
        "name": scan.name,
        "pet": scan.path,
        "pet_options": scan.load_options,
        "pet_fingerprint": scan.fingerprint,
        "injection_start": scan.injection_start.value,
        "decay_corrected": scan.is_decay_corrected.value,
        "frames": {
            "count": scan.n_frames,
            "left_out": list(scan.left_out),
            "frame_start": timing and timing.frame_start.tolist(),
            "frame_duration": timing and timing.frame_duration.tolist(),
        },
        "tracer": scan.tracer,
        "half_life": scan.half_life,
        "decay_correction_time": scan.corrected_to,
        "drug": scan.drug and scan.drug._asdict(),
        **{role: images.get(role) for role in _IMAGES},
        "tissue_maps": {tissue: one.to_json() for tissue, one in provenance.tissue_maps.items()},
        "basis": basis if provenance.basis_origin else None,
        "registration": move
        and {"matrix": move.matrix.tolist(), "affines": [one.tolist() for one in move.affines]},
        "requested_settings": provenance.requested_settings,
        "obtained": {
            "fwhm": provenance.psf.value,
            "injection_start": scan.injection_start.obtained.value,
            "decay_corrected": scan.is_decay_corrected.obtained.value,
        },
    }


def diagnostics_json(
    figures: FitFigures, provenance: Provenance, checks: Iterable[Check]
) -> dict[str, Any]:
    return asdict(figures) | {
        "guided_by_anatomy": provenance.is_guided_by_anatomy,
        "checks": [check.record for check in checks],
    }


def provenance_in(document: dict[str, Any]) -> Provenance:
    inputs = document["inputs"]
    is_guided = bool(document["diagnostics"].get("guided_by_anatomy"))
    if "obtained" not in inputs:
        inputs = inputs | _inferred(inputs, document["warnings"], is_guided)
    obtained = {name: Obtained(how) for name, how in inputs["obtained"].items()}
    frames, basis = inputs.get("frames") or {}, inputs.get("basis") or {}
    starts = frames.get("frame_start")
    scan = ScanRecord(
        name=str(inputs["name"]),
        path=inputs.get("pet"),
        load_options=dict(inputs.get("pet_options") or {}),
        fingerprint=inputs.get("pet_fingerprint"),
        tracer=inputs.get("tracer"),
        half_life=inputs.get("half_life"),
        injection_start=Known(inputs.get("injection_start", 0.0), obtained["injection_start"]),
        is_decay_corrected=Known(inputs["decay_corrected"], obtained["decay_corrected"]),
        corrected_to=inputs.get("decay_correction_time"),
        drug=Drug(drug["name"], tuple(drug["times"])) if (drug := inputs.get("drug")) else None,
        n_frames=frames.get("count"),
        left_out=tuple(frames.get("left_out") or ()),
        file_timing=Timing(starts, frames["frame_duration"]) if starts else None,
    )
    images = {role: ImageRecord.from_json(inputs[role]) for role in _IMAGES if inputs.get(role)}
    maps = {n: ImageRecord.from_json(one) for n, one in (inputs.get("tissue_maps") or {}).items()}
    return Provenance(
        scan=scan,
        images=images,
        tissue_maps=maps,
        mri_move=_move(inputs, [images.get("anatomy"), *maps.values(), images.get("roi")]),
        basis_origin=basis.get("origin"),
        basis_source=basis.get("source"),
        requested_settings=dict(inputs.get("requested_settings") or {}),
        psf=obtained["fwhm"],
        is_guided_by_anatomy=is_guided,
    )


def _inferred(inputs: dict[str, Any], warnings: Sequence[str], is_guided: bool) -> dict[str, Any]:
    """What format versions 1 to 3 left unsaid. Of decay, they kept only their warning."""
    decay = Known(True, Obtained.ASSUMED)
    if any("is not corrected for decay" in one for one in warnings):
        decay = Known(False, Obtained.READ)
    elif (inputs.get("pet_options") or {}).get("correct_decay"):
        decay = Known(True, Obtained.GIVEN)
    psf = Obtained.ESTIMATED if is_guided else Obtained.ASSUMED
    if "fwhm" in (inputs.get("requested_settings") or {}):
        psf = Obtained.GIVEN
    obtained = {
        "fwhm": psf,
        "injection_start": Obtained.READ if inputs.get("injection_start") else Obtained.ASSUMED,
        "decay_corrected": decay.obtained,
    }
    return {"decay_corrected": decay.value, "obtained": obtained}


def _move(inputs: dict[str, Any], images: list[ImageRecord | None]) -> MriMove | None:
    if "registration" not in inputs:
        # Format version 2 has the matrix with each image.
        matrices = [one.matrix for one in images if one and one.matrix is not None]
        return MriMove(matrices[0]) if matrices else None
    saved = inputs["registration"]
    if saved is None:
        return None
    return MriMove(np.array(saved["matrix"], float), tuple(np.array(saved["affines"], float)))


def figures_in(diagnostics: dict[str, Any]) -> FitFigures:
    known = {one.name for one in fields(FitFigures)}
    return FitFigures(**{name: value for name, value in diagnostics.items() if name in known})


def checks_in(document: dict[str, Any]) -> list[Check]:
    """Releases before 0.3 recorded none."""
    return [Check(*(one[name] for name in Check._fields)) for one in document.get("checks", ())]


def findings_in(document: dict[str, Any], notes: Iterable[str]) -> tuple[Finding, ...]:
    """Releases up to 0.3 saved only the texts of their warnings, and those of their `notes`."""
    if "findings" in document:
        return tuple(Finding(**one) for one in document["findings"])
    messages = Messages()
    messages.warn("unrecorded", *document["warnings"])
    messages.note("unrecorded", *notes)
    return tuple(messages.findings)
