"""The methods paragraph of a paper, written from what was recorded of a run.

Each value is named with how it was obtained, so an assumed one is never called measured.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from napari_slmm.core.blood import ACTIVITIES, KINDS
from napari_slmm.core.motion import Motion
from napari_slmm.core.provenance import Known, Obtained, ScanRecord
from napari_slmm.core.result import Result
from napari_slmm.core.version import __version__
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import cite, frames_named, listed
from napari_slmm.kinetics.base import KineticModel
from napari_slmm.kinetics.blood.input_function import MeasuredInput


def paragraph(*sentences: str) -> str:
    return " ".join([f"The data were analysed with napari-slmm {__version__}.", *sentences])


def scan_sentences(scan: ScanRecord, motion: Motion | None, *, is_timed: bool = True) -> list[str]:
    sentences, decay = [], scan.is_decay_corrected
    if not decay.value:
        sentences.append("The frames were not corrected for decay.")
    elif decay.obtained is Obtained.GIVEN:
        sentences.append("The frames were corrected for decay.")
    elif decay.obtained is Obtained.ASSUMED:
        sentences.append("The frames were taken to be corrected for decay already.")
    if scan.injection_start.obtained is Obtained.ASSUMED and is_timed:
        sentences.append("The injection was taken to be at time zero of the frames.")
    if scan.left_out:
        sentences.append(f"The analysis left out {frames_named(scan.left_out)}.")
    if motion is not None:
        sentences.append(_motion_sentence(motion))
    return sentences


def _motion_sentence(motion: Motion) -> str:
    most = f"{motion.distances.max():.1f} mm"
    if motion.is_still:
        return (
            "Head motion was estimated by rigid registration of each frame. It stayed within "
            f"{most}, so no frame was realigned."
        )
    return (
        f"Head motion of up to {most} was corrected by rigid realignment of each frame to the "
        "first minutes of the scan. The mismatch with the attenuation map was not corrected."
    )


def mri_sentences(segmentation: Volume | None, *, is_registered: bool) -> list[str]:
    sentences = []
    if is_registered:
        sentences.append(
            "The MRI was registered rigidly to the PET scan by mutual information, with SimpleITK "
            f"{cite('Lowekamp 2013')}, and its maps were moved with it."
        )
    if segmentation and segmentation.segmented:
        sentences.append(
            f"The T1 was corrected for shading by N4 {cite('Tustison 2010')}, and segmented into "
            "gray and white matter and FreeSurfer's regions by a neural network, "
            f"{segmentation.segmented.network} {cite('Masoud 2023')}, with this software's "
            "own calibration of the regions' volumes."
        )
    return sentences


def mni_sentence(*, carries_atlas: bool) -> str:
    use = ", and the atlas was carried from there to the subject" if carries_atlas else ""
    return (
        "The gray and white matter were warped to the symmetric MNI152 2009a template "
        f"{cite('Fonov 2011')} by diffeomorphic demons {cite('Vercauteren 2009')}, with any "
        f"lesion masked out{use}."
    )


def unmixing_sentences(result: Result) -> list[str]:
    provenance, settings = result.provenance, result.settings
    is_registered = any(check.step == "Registration" for check in result.checks)
    # Releases that recorded no checks moved an image only by registration.
    is_registered |= bool(provenance.mri_move and not result.checks)
    sentences = mri_sentences(result.segmentation, is_registered=is_registered)
    names = {"specific": "specific binding", "blood": "blood"}
    tissues = listed(names.get(name, f"{name} matter") for name in result.tissues[:4])
    version = (
        "" if result.package_version == __version__ else f" (version {result.package_version})"
    )
    sentences.append(f"The dynamic scan was unmixed{version} into {tissues} by {_method(result)}.")
    if settings.models_psf and np.any(settings.fwhm):
        against = "against the anatomy" if provenance.is_guided_by_anatomy else "by its spectrum"
        psf = psf_words(Known(settings.fwhm, provenance.psf), against)
        sentences.append(f"The model included {psf}.")
    guides = ["the MRI's tissue maps"] if provenance.is_guided_by_anatomy else []
    if result.roi is not None:
        guides.append("the lesion mask")
    if guides:
        sentences.append(f"It was guided by {listed(guides)}.")
    return sentences


def _method(result: Result) -> str:
    settings = result.settings
    slmm = f"the specific binding linear mixing model {cite('Cavalcanti 2018')}"
    if not settings.is_auto:
        return f"{slmm}, as published" if settings.method == "slmm" else settings.method.upper()
    departures = [
        "each frame is weighted by its noise",
        "voxels may hold CSF",
        "binding is tested against healthy tissue",
    ]
    if result.variation is not None:
        departures.insert(0, "the time-activity curves (TACs) of healthy tissue vary too")
    base = slmm if settings.method == "slmm" else "the linear mixing model"
    return (
        f"this software's own extension of {base}. It departs from the published method in that "
        f"{listed(departures)}"
    )


def psf_words(psf: Known, measured: str) -> str:
    size = " by ".join(f"{one:.3g}" for one in np.atleast_1d(psf.value or 0)) + " mm FWHM"
    how = {
        Obtained.ESTIMATED: f"measured from the scan {measured}",
        Obtained.ASSUMED: "which was assumed",
    }.get(psf.obtained, "as stated for the scanner")
    return f"a Gaussian point spread function of {size}, {how}"


def zones_sentence(shells: Sequence[float]) -> str:
    return (
        "Each lesion mask was divided into a core and a rim, and was set against its mirror image "
        f"and shells that end {listed(f'{end:g}' for end in shells)} mm from it."
    )


def blood_sentences(found: MeasuredInput) -> list[str]:
    what = "the activity" if found.lacks_metabolites else "the parent tracer"
    active = [one for one in found.series if one.kind in ACTIVITIES]
    site = "venous" if any(one.site == "vein" for one in active) else "arterial"
    sentences = [f"The input function was {what} in {site} plasma."]
    if found.lacks_metabolites:
        sentences.append("It was not corrected for metabolites.")
    if count := sum(map(len, found.left_out(*KINDS))):
        sentences.append(
            f"{count} blood sample(s) that lay off the curve of the others were left out."
        )
    if found.was_corrected_for_decay:
        sentences.append("The blood was corrected for decay to the same time as the image.")
    if found.dispersion:
        sentences.append(
            f"It was corrected for dispersion with a time constant of {found.dispersion:g} s."
        )
    if found.is_calibrated:
        sentences.append("The continuous recording was scaled to the manual samples.")
    if found.ratio_fit:
        sentences.append(
            "Where only whole blood had been sampled, it was converted to plasma by their ratio, "
            f"{found.ratio_fit.how}."
        )
    if found.fraction_fit:
        sentences.append(f"The parent fraction was {found.fraction_fit.how}.")
    if found.free_fraction:
        sentences.append(f"The free fraction in plasma was {found.free_fraction:.3g}.")
    return sentences


def model_sentences(
    model: KineticModel, obtained: Mapping[str, Obtained], reference: str | None
) -> list[str]:
    quantity = f"{model.quantity.meaning} ({model.quantity.name})"
    if model.works:
        how = " ".join([model.title, cite(*model.works), *model.all_settings])
        sentences = [f"{quantity} was estimated by {how}."]
    else:
        sentences = [f"{quantity} was taken {' '.join(model.all_settings)}."]
    if obtained.get("k2prime") is Obtained.ESTIMATED:
        sentences.append(
            "k2' was estimated from the same data, as the median of SRTM's k2' over the TACs that "
            "are least like the reference's."
        )
    elif "k2prime" in obtained:
        sentences.append("k2' was fixed beforehand.")
    elif "k2prime" in model.options:
        sentences.append("The term with k2' was left out.")
    if "delay" in obtained:
        is_fitted = obtained["delay"] is Obtained.ESTIMATED
        sentences.append(f"The delay was {'fitted' if is_fitted else 'fixed beforehand'}.")
    if reference:
        sentences.append(f"The reference region was {reference}.")
    return sentences


def svca_sentence() -> str:
    return (
        "Reference voxels were chosen by supervised cluster analysis "
        f"{cite('Turkheimer 2007', 'Yaqub 2012')}, with four classes from the controls. Unlike in "
        "those papers, the classes were rescaled to the scan and their weights were regularised."
    )
