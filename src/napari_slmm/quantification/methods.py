"""What was done to a scan before it was quantified, as sentences for the methods of a paper.

They are read from what a result records, so that one of any release has them.
"""

from typing import Any

import numpy as np

from napari_slmm.core.motion import Motion
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.version import __version__
from napari_slmm.core.wording import cite, frames_named, listed

SOFTWARE = f"The data were analysed with napari-slmm {__version__}."


def sentences_of(source: Result | Scan) -> list[str]:
    if isinstance(source, Scan):
        return _frames(source.load_options, source.past.dropped, source.past.motion)
    inputs = source.inputs
    left_out = (inputs.get("frames") or {}).get("left_out") or []
    sentences = _frames(inputs.get("pet_options") or {}, left_out, source.motion)
    images = [inputs.get(name) for name in ("roi", "mask", "anatomy", "atlas")]
    images += (inputs.get("tissue_maps") or {}).values()
    is_registered = any(check.step == "Registration" for check in source.checks)
    if is_registered or (not source.checks and any(one and "matrix" in one for one in images)):
        sentences.append(
            "The MRI was registered rigidly to the PET scan by mutual information, with SimpleITK "
            f"{cite('Lowekamp 2013')}, and its maps were moved with it."
        )
    return [*sentences, _unmixing(source)]


def width(fwhm: float | tuple[float, ...] | None) -> str:
    return " by ".join(f"{one:.3g}" for one in np.atleast_1d(fwhm or 0)) + " mm FWHM"


def _frames(options: dict[str, Any], left_out: list[int], motion: Motion | None) -> list[str]:
    sentences = ["The frames were corrected for decay."] * bool(options.get("correct_decay"))
    if left_out:
        sentences.append(f"The analysis left out {frames_named(left_out)}.")
    if motion is not None:
        sentences.append(
            "Head motion was estimated by rigid registration of each frame, and was at most "
            f"{motion.distances.max():.1f} mm."
        )
    return sentences


def _unmixing(result: Result) -> str:
    settings, names = result.settings, {"specific": "specific binding", "blood": "blood"}
    tissues = listed(names.get(name, f"{name} matter") for name in result.tissues[:4])
    method = settings.method.upper()
    if settings.method == "slmm":
        method = f"the specific binding linear mixing model {cite('Cavalcanti 2018')}"
    details = [f"the {settings.preset} preset"]
    if settings.models_psf and np.any(settings.fwhm):
        how = "measured" if result.diagnostics.get("measured_fwhm") else "Gaussian"
        details.append(f"a {how} point spread function of {width(settings.fwhm)}")
    if result.diagnostics.get("guided_by_anatomy"):
        details.append("the MRI's tissue maps as priors")
    if result.roi is not None:
        details.append("the lesion's outline as a guide")
    return f"The dynamic scan was unmixed into {tissues} by {method}, with {listed(details)}."
