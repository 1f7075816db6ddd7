"""The package's own JSON and TSV files."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError, blaming
from napari_slmm.core.motion import COLUMNS, Motion
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.timing import Timing, Untimed
from napari_slmm.core.wording import printable
from napari_slmm.io.atomic import write_text
from napari_slmm.io.text import FORMULA_MARKS, read_json, read_text

# Each version adds fields and files, and changes none of those of the one before.
FORMAT_VERSIONS = {
    "result": 4,
    "settings": 3,
    "basis": 1,
    "receipt": 1,
    "quantification": 3,
    "norms": 2,
    "segmentation": 1,
    "transform": 1,
    "group": 1,
}


def to_json(kind: str, content: dict[str, Any]) -> str:
    document = {"format": f"napari-slmm {kind}", "format_version": FORMAT_VERSIONS[kind]} | content
    return json.dumps(document, indent=1, default=lambda array: array.tolist()) + "\n"


@contextmanager
def opened(path: Path, *kinds: str) -> Iterator[dict[str, Any]]:
    """Yield a document of one of `kinds`. A missing or malformed field names the file."""
    document = read_json(path)
    if document.get("format") not in [f"napari-slmm {kind}" for kind in kinds]:
        raise InputError(f"{path} is not a napari-slmm {kinds[0]} file.")
    version = document.get("format_version")
    latest = FORMAT_VERSIONS[document["format"].split()[1]]
    if str(version).strip().removesuffix(".0") not in map(str, range(1, latest + 1)):
        raise InputError(
            f"{path} has format version {version!r}, and this release reads versions up to "
            f"{latest}. Upgrade napari-slmm."
        )
    with blaming(path):
        try:
            yield document
        except InputError:
            raise
        except KeyError as error:
            raise InputError(f"The field {error} is missing.") from error
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise InputError(f"A field is malformed: {error}.") from error


def timing_fields(timing: Timing | None) -> dict[str, Any]:
    return {
        "frame_start": timing and timing.frame_start.tolist(),
        "frame_duration": timing and timing.frame_duration.tolist(),
    }


def timing_of(document: dict[str, Any]) -> Timing | None:
    if document["frame_start"] is None:
        return None
    return Timing(document["frame_start"], document["frame_duration"])


def sidecar_json(scan: Scan, **more: Any) -> str:
    """The PET-BIDS sidecar with which an image on this scan's frames opens as the scan does."""
    start, duration = timing_fields(scan.timing).values()
    past = scan.past
    kept = {
        key: [value[n - 1] for n in past.kept]
        if isinstance(value, list) and len(value) == past.n_frames
        else value
        for key, value in (scan.fields or {}).items()
    }
    if scan.load_options.get("correct_decay"):
        kept = {key: value for key, value in kept.items() if "decay" not in key.lower()}
    fields = {
        **kept,
        "FrameTimesStart": start,
        "FrameDuration": duration,
        "InjectionStart": scan.injection_start or (0.0 if scan.states_injection else None),
        "Units": scan.units,
        "ImageDecayCorrected": scan.decay_corrected,
        "ImageDecayCorrectionTime": scan.corrected_to,
        "RadionuclideHalfLife": scan.half_life,
        "TracerName": scan.tracer,
        **more,
    }
    return json.dumps({k: v for k, v in fields.items() if v is not None}, indent=1) + "\n"


def to_tsv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([cell(value) for value in row] for row in (header, *rows))
    return text.getvalue()


def tacs_tsv(timing: Timing | None, tacs: dict[str, np.ndarray]) -> str:
    """A row per frame, laid out as PETPrep's time-activity curves."""
    unknown = np.full(len(next(iter(tacs.values()))), np.nan)
    times = unknown, unknown
    if timing and not isinstance(timing, Untimed):
        times = timing.frame_start, timing.frame_end
    return to_tsv(["frame_start", "frame_end", *tacs], zip(*times, *tacs.values(), strict=True))


def rows_tsv(rows: Sequence[dict[str, Any]], columns: Sequence[str] = ()) -> str:
    """`columns` come first, and head the table even if it has no rows."""
    header = list(dict.fromkeys([*columns, *(key for row in rows for key in row)]))
    return to_tsv(header, ([row.get(key) for key in header] for row in rows))


def read_rows(path: Path) -> list[dict[str, str]]:
    """Of one of these tables."""
    return list(csv.DictReader(read_text(path).splitlines(), delimiter="\t"))


def motion_tsv(motion: Motion) -> str:
    """A row per frame, under PETPrep's column names."""
    columns = (*motion.parameters.T, motion.framewise_displacement, motion.distances)
    return to_tsv([*COLUMNS, "framewise_displacement", "displacement"], zip(*columns, strict=True))


def cell(value: Any) -> str:
    if isinstance(value, str):
        value = printable(" ".join(value.split()))
        # A spreadsheet would run this as a formula.
        return f"'{value}" if value.startswith(FORMULA_MARKS) else value
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if value is None or value != value:
        return "n/a"
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def number_of(written: str) -> float:
    return np.nan if written == "n/a" else float(written)


def without_nan(content: Any) -> Any:
    """With null in its place, since JSON has no NaN."""
    if isinstance(content, dict):
        return {key: without_nan(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [without_nan(value) for value in content]
    return content if content == content else None


def save_settings(settings: Settings, path: Path, *, overwrite: bool) -> Path:
    text = to_json("settings", {"settings": settings.to_dict()})
    return write_text(path, text, overwrite=overwrite)


def load_settings(path: str | PathLike[str]) -> Settings:
    """Open saved settings.

    Parameters
    ----------
    path : path
        What `Settings.save` wrote, or a result.json, whose settings are those that its run
        used.

    Returns
    -------
    Settings
        For the `settings` of `unmix`.

    Examples
    --------
    >>> slmm.unmix("pet.nii.gz", settings=slmm.load_settings("settings.json"))
    """
    with opened(Path(path), "settings", "result") as document:
        return Settings().updated(**document["settings"])
