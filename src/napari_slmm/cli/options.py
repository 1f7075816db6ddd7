"""The options that several subcommands share."""

import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from napari_slmm.core.errors import InputError

if TYPE_CHECKING:
    from napari_slmm.core.settings import Settings


def _text(name: str, metavar: str, explanation: str) -> Any:
    return Option(name, metavar=metavar, help=explanation, show_default=False)


Pet = Annotated[
    list[Path],
    Argument(metavar="PET", help="A 4D image, a DICOM folder, or a folder or list of 3D frames."),
]
Timing = Annotated[
    str | None,
    _text("--timing", "FILE", "Frame times: a JSON, SIF, CSV or TSV file, or '6x10, 8x30'."),
]
Series = Annotated[str | None, _text("--series", "N", "The DICOM series to read.")]
Flip = Annotated[
    str | None, _text("--flip", "AXES", "Turn the scan over along x (left and right), y or z.")
]
CorrectDecay = Annotated[bool, Option("--correct-decay", help="Correct the scan for decay.")]
HalfLife = Annotated[
    float | None, _text("--half-life", "S", "In seconds, if the scan names no radionuclide.")
]
Roi = Annotated[str | None, _text("--roi", "MASK", "Known specific binding, such as a lesion.")]
RoiLabels = Annotated[
    str | None, _text("--roi-labels", "17,53", "These labels of --roi, by number or name.")
]
Mask = Annotated[str | None, _text("--mask", "BRAIN", "The brain. Found if not given.")]
MaskLabels = Annotated[str | None, _text("--mask-labels", "2,3", "These labels of --mask.")]
TissueMaps = Annotated[
    list[str] | None, _text("--tissue-map", "NAME=FILE", "An MRI's map of a tissue. Repeatable.")
]
Anatomy = Annotated[
    str | None, _text("--anatomy", "LABELS", "A FreeSurfer, BIDS, FSL or SPM label map.")
]
Realign = Annotated[bool, Option("--realign", help="Correct the head's motion first.")]
Register = Annotated[
    bool, Option("--register", help="Register --mri first. The masks and maps move with it.")
]
DropFrames = Annotated[str | None, _text("--drop-frames", "3,17", "Leave out frames, from 1.")]
BasisFile = Annotated[Path | None, _text("--basis", "FILE", "A saved basis, or a result folder.")]
Fwhm = Annotated[
    str | None,
    _text("--fwhm", "MM", "The PSF's width in mm, or one per axis as 4,4,5. 0 for none."),
]
Method = Annotated[
    str | None, _text("--method", "NAME", "slmm (default), lmm, nmf, vca or kmeans.")
]
Preset = Annotated[str | None, _text("--preset", "NAME", "auto (default) or paper.")]
Seed = Annotated[int | None, _text("--seed", "N", "Seeds the random starts. Default 0.")]
Components = Annotated[int | None, _text("--components", "N", "Variability components. Default 1.")]
Divergence = Annotated[
    float | None, _text("--divergence", "BETA", "2 for least squares, 1 for Kullback-Leibler.")
]
SettingsFile = Annotated[
    Path | None, _text("--settings", "FILE", "Saved settings. Other options override them.")
]
Assignments = Annotated[
    list[str] | None, _text("--set", "NAME=VALUE", "Any other setting, such as n_tissues=3.")
]
Derived = Annotated[bool, Option("--derived", help="Also write the derived images and curves.")]
Mri = Annotated[str | None, _text("--mri", "IMAGE", "The anatomy under the figures' slices.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier output.")]
ResultFolder = Annotated[Path, Argument(metavar="RESULT", help="A result folder.")]
MovedPet = Annotated[Path | None, _text("--pet", "PET", "The scan, if it has moved since the run.")]

Model = Annotated[
    str | None,
    _text(
        "--model",
        "NAME",
        "logan (default), srtm2, mrtm2 or suvr. With --blood: ma1 (default), 1tcm, 2tcm, "
        "logan-plasma or patlak.",
    ),
]
Blood = Annotated[
    list[str] | None,
    _text("--blood", "TABLE", "Arterial samples, or bloodstream's input function. Repeatable."),
]
BloodColumn = Annotated[
    str | None, _text("--blood-column", "NAME", "The column with the activity in plasma.")
]
Delay = Annotated[
    float | None, _text("--delay", "SECONDS", "Of the brain after the blood. Default: fitted.")
]
BloodVolume = Annotated[
    float | None,
    _text(
        "--blood-volume", "SHARE", "Such as 0.05. Default: fitted by 1tcm and 2tcm, else left in."
    ),
]
Reference = Annotated[
    str | None,
    _text(
        "--reference", "MASK", "Or svca, or columns, or a table. Default: the subject's own region."
    ),
]
ReferenceLabels = Annotated[
    str | None, _text("--reference-labels", "8,47", "These labels of --reference or --atlas.")
]
TStar = Annotated[
    str | None,
    _text("--t-star", "MINUTES", "A line's start, or auto. Default: a third of the scan."),
]
K2Prime = Annotated[float | None, _text("--k2prime", "RATE", "The reference's k2, per minute.")]
Window = Annotated[
    str | None, _text("--window", "40,60", "SUVR's minutes. Default: the last third.")
]
Atlas = Annotated[
    str | None, _text("--atlas", "LABELS", "A label map of regions. Default: those of --anatomy.")
]
AtlasNames = Annotated[
    str | None, _text("--atlas-names", "TABLE", "A dseg.tsv, or a FreeSurfer colour table.")
]
Sets = Annotated[
    str | None,
    _text(
        "--sets", "NAMES", "Regions to take together, such as caudate+putamen,thalamus, or usual."
    ),
]
WithRaw = Annotated[bool, Option("--with-raw", help="Add a column of uncorrected values.")]
Pvc = Annotated[
    str | None,
    _text("--pvc", "METHOD", "Correct for partial volume by slmm (default), gtm or none."),
]
Raw = Annotated[bool, Option("--raw", help="The same as --pvc none.")]
Shells = Annotated[
    str | None, _text("--shells", "3,6", "Where the shells around an outline end, in mm.")
]
ActiveRim = Annotated[
    str | None, _text("--active-rim", "RULE", "What an active rim exceeds. Default: 1.2*normal.")
]
Norms = Annotated[
    str | None, _text("--norms", "FILE", "A study's norms.json, for z scores and for svca.")
]


UNMIXING = {
    "roi": Roi,
    "mask": Mask,
    "timing": Timing,
    "fwhm": Fwhm,
    "method": Method,
    "preset": Preset,
    "seed": Seed,
    "basis": BasisFile,
    "components": Components,
    "divergence": Divergence,
    "tissue_maps": TissueMaps,
    "anatomy": Anatomy,
    "atlas": Atlas,
    "realign": Realign,
    "register": Register,
    "drop_frames": DropFrames,
    "roi_labels": RoiLabels,
    "mask_labels": MaskLabels,
    "correct_decay": CorrectDecay,
    "half_life": HalfLife,
    "settings": SettingsFile,
    "assignments": Assignments,
    "derived": Derived,
    "mri": Mri,
}
QUANTIFYING = {
    "model": Model,
    "reference": Reference,
    "reference_labels": ReferenceLabels,
    "t_star": TStar,
    "k2prime": K2Prime,
    "window": Window,
    "atlas": Atlas,
    "atlas_names": AtlasNames,
    "pvc": Pvc,
    "raw": Raw,
    "shells": Shells,
    "active_rim": ActiveRim,
    "norms": Norms,
    "blood": Blood,
    "blood_column": BloodColumn,
    "delay": Delay,
    "blood_volume": BloodVolume,
    "sets": Sets,
    "with_raw": WithRaw,
}


def taking(options: dict[str, Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command shared `options`, which arrive in its last parameter, `**given`."""

    def extend(command: Callable[..., None]) -> Callable[..., None]:
        *own, _ = inspect.signature(command).parameters.values()
        shared = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=False if annotation.__origin__ is bool else None,
                annotation=annotation,
            )
            for name, annotation in options.items()
        ]
        command.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        return command

    return extend


def quantify_choices(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `quantify` that were given, to that command or to `batch`."""
    unchanged = ("model", "reference", "t_star", "k2prime", "atlas", "atlas_names", "pvc")
    choices = {name: given[name] for name in unchanged} | {
        "reference_labels": labels(given["reference_labels"]),
        "window": given["window"] and numbers(given["window"].replace("-", ","), "--window"),
        "sets": labels(given["sets"]),
        **{name: given[name] or None for name in ("raw", "with_raw")},
        "shells": given["shells"] and numbers(given["shells"], "--shells"),
        "active_rim": given["active_rim"],
        "norms": given["norms"],
        "t_star": given["t_star"] and minutes_or_auto(given["t_star"]),
        "blood": given["blood"] or None,
        **{name: given[name] for name in ("blood_column", "delay", "blood_volume")},
    }
    return {name: value for name, value in choices.items() if value is not None}


def job_fields(given: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Job`, from the options that `unmix` and `batch` have in common."""
    unchanged = (
        "roi",
        "mask",
        "basis",
        "timing",
        "correct_decay",
        "half_life",
        "derived",
        "mri",
        "anatomy",
        "atlas",
        "register",
    )
    named = {name: given[name] for name in ("method", "preset", "seed", "divergence")}
    named |= {"n_components": given["components"], "realign": given["realign"] or None}
    named["drop_frames"] = frames(given["drop_frames"])
    return {name: given[name] for name in unchanged} | {
        "roi_labels": labels(given["roi_labels"]),
        "mask_labels": labels(given["mask_labels"]),
        "tissue_maps": pairs(given["tissue_maps"], "--tissue-map"),
        "settings": settings_from(given["settings"], given["assignments"], given["fwhm"], **named),
    }


def settings_from(
    file: Path | None, assignments: list[str] | None, fwhm: str | None, **named: Any
) -> "Settings":
    from napari_slmm.pipeline.inputs import as_settings

    changes = {name: _value(text) for name, text in pairs(assignments, "--set").items()}
    changes |= {name: value for name, value in named.items() if value is not None}
    if fwhm is not None:
        changes["fwhm"] = widths(fwhm)
    return as_settings(file, changes)


def widths(fwhm: str | None) -> float | tuple[float, ...] | None:
    found = None if fwhm is None else numbers(fwhm, "--fwhm")
    return found[0] if found and len(found) == 1 else found


def pairs(items: list[str] | None, option: str) -> dict[str, str]:
    if wrong := [item for item in items or () if "=" not in item]:
        raise InputError(f"{option} takes NAME=VALUE, not '{wrong[0]}'.")
    return dict(item.split("=", 1) for item in items or ())


def numbers(text: str, option: str, kind: type = float) -> tuple:
    try:
        return tuple(kind(part) for part in text.split(","))
    except ValueError as error:
        raise InputError(f"{option} takes numbers between commas, not '{text}'.") from error


def minutes_or_auto(text: str) -> float | str:
    try:
        return "auto" if text.strip().lower() == "auto" else float(text)
    except ValueError as error:
        raise InputError(f"--t-star takes minutes, or auto, not '{text}'.") from error


def labels(text: str | None) -> tuple[int | str, ...] | None:
    if text is None:
        return None
    from napari_slmm.io.tables.label_names import as_labels

    if not (chosen := as_labels(text)):
        raise InputError(f"A list of labels takes numbers or names between commas, not '{text}'.")
    return chosen


def frames(text: str | None) -> tuple[int, ...] | None:
    return numbers(text, "--drop-frames", int) if text else None


def _value(text: str) -> Any:
    try:
        return json.loads(f"[{text}]" if "," in text and "[" not in text else text.lower())
    except ValueError:
        return text
