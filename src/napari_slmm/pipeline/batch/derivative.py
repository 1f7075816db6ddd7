"""The files at the top of the output: its description, the tables of all scans and the index."""

import csv
import io
import json
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from napari_slmm.core.errors import InputError
from napari_slmm.core.version import __version__
from napari_slmm.group import norms
from napari_slmm.group.analysis import PAGE
from napari_slmm.io import atomic
from napari_slmm.io.saved import documents
from napari_slmm.io.saved.documents import read_rows
from napari_slmm.io.saved.result_folder import QUANTITY_FILES
from napari_slmm.io.text import read_json, read_text, text_of
from napari_slmm.kinetics.base import KEYS
from napari_slmm.pipeline.batch.naming import MNI_PATTERNS
from napari_slmm.pipeline.batch.receipt import IMAGES, NO_IMAGE, read_receipt
from napari_slmm.pipeline.batch.study import Study, StudyScan
from napari_slmm.pipeline.batch.task import Outcome, saved_outcome
from napari_slmm.quantification.rows import is_newest_column
from napari_slmm.reporting.pages import render

Row = dict[str, str]
_DESCRIPTION = "dataset_description.json"
_GENERATOR = "napari-slmm"
_SUMMARY = "summary.tsv"
INDEX = "index.html"
REGIONS = "regions.tsv"
_DISOWNED = ("failed", "left out", "static")
GROUP_FILES = (
    norms.FILE,
    "groups.tsv",
    "retest.tsv",
    "differences.tsv",
    "clusters.tsv",
    "group.json",
)
MAPS = "maps"
_JOINED = ("lesions.tsv", REGIONS, "zones.tsv", "sets.tsv")
_JOINED_HEAD = b"participant_id\tsession_id\tscan\tquantity\tmodel\t"
# BIDS has no names yet for what unmixing gives, and this is how it lets a data set say so.
_IGNORED = (
    "*_slmm",
    "*_slmm/",
    "*.html",
    *(f"/{name}" for name in (_SUMMARY, *_JOINED, *GROUP_FILES, MAPS, "group_*")),
    *MNI_PATTERNS,
)
_README = """This data set was made by napari-slmm, which unmixes dynamic PET scans.

index.html links to the report of each scan, and summary.tsv has a row for each. Every folder that
ends in _slmm is one result, and opens in napari or with napari_slmm.load_result.
"""


def check_destination(study: Study) -> None:
    atomic.check_writable(study.out)
    if (study.out / _DESCRIPTION).exists():
        if _GENERATOR not in str(read_json(study.out / _DESCRIPTION).get("GeneratedBy")):
            raise InputError(f"{study.out} holds another data set. Choose a folder of its own.")
    elif taken := [name for name in (_SUMMARY, INDEX) if (study.out / name).exists()]:
        raise InputError(f"{study.out} already holds another {taken[0]}.")


def locked(study: Study) -> FileLock:
    study.out.mkdir(parents=True, exist_ok=True)
    try:
        return FileLock(study.out / ".slmm.lock").acquire(timeout=0)  # type: ignore[return-value]
    except Timeout as error:
        raise InputError(f"Another slmm batch is writing to {study.out}.") from error


def has_results(study: Study) -> bool:
    return any(entry.out.is_dir() for entry in study.entries)


def last_outcomes(out: Path) -> dict[str, Outcome]:
    """By scan, as a derivative's summary has them."""
    path = out / _SUMMARY
    return {
        row["scan"]: Outcome(row["scan"], row["folder"], row["status"], (text_of(row["messages"]),))
        for row in (read_rows(path) if path.is_file() else ())
        if {"scan", "folder", "status", "messages"} <= set(row)
    }


def summarized(out: Path) -> list[Outcome]:
    """The summary's scans, each with the warnings and the verdicts of its receipt."""
    found = []
    for outcome in last_outcomes(out).values():
        receipt = read_receipt(out / outcome.folder, None) if outcome.has_result else None
        if receipt:
            outcome = replace(
                outcome, messages=receipt.warnings, images=receipt.images, verdicts=receipt.verdicts
            )
        elif outcome.messages == ("n/a",):
            outcome = replace(outcome, messages=())
        found.append(outcome)
    return found


def listed_scans(study: Study, outcomes: dict[str, Outcome]) -> list[tuple[StudyScan, Outcome]]:
    """The chosen with this run's `outcomes`, by their folders, and those that earlier runs left."""
    found = dict(saved_scans(study, skipping=outcomes))
    for entry in study.chosen:
        earlier = found.get(entry)
        if earlier is None or earlier.status != "failed":
            earlier = Outcome(entry.name, entry.folder, "not run")
        found[entry] = outcomes.get(entry.folder, earlier)
    return [(entry, found[entry]) for entry in study.entries if entry in found]


def saved_scans(study: Study, skipping: Collection[str] = ()) -> list[tuple[StudyScan, Outcome]]:
    """Those that have a result folder, but for some folders.

    A result that an earlier run left is not that of inputs which have failed since.
    """
    last, chosen, found = last_outcomes(study.out), set(study.chosen), []
    # Runs that were once analysed apart give way to the scan that they make up.
    wholes = {one.name for one in study.entries if one in chosen or one.out.is_dir()}
    for entry in study.entries:
        is_replaced = entry.whole in wholes and entry not in chosen
        if is_replaced or entry.folder in skipping or not entry.out.is_dir():
            continue
        outcome = last.get(entry.name)
        if outcome is None or outcome.status not in _DISOWNED:
            outcome = saved_outcome(entry)
        if outcome is not None:
            found.append((entry, outcome))
    return found


def without_lesion_mask(outcomes: Iterable[Outcome]) -> list[str]:
    """The names of those scans, if others have one."""
    masks = {one.scan: one.images.get("lesion_mask") for one in outcomes if one.has_result}
    unmarked = [scan for scan, mask in masks.items() if mask == NO_IMAGE]
    return unmarked if len(unmarked) < len(masks) else []


@atomic.together(has_no_gap=True)
def describe(study: Study) -> None:
    """Whatever the user has added to the description stays."""
    path = study.out / _DESCRIPTION
    description = {
        "Name": f"SLMM unmixing of {study.root.name}",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        **(read_json(path) if path.exists() else {}),
        "GeneratedBy": [{"Name": _GENERATOR, "Version": __version__}],
    }
    atomic.write_text(path, json.dumps(description, indent=2) + "\n", overwrite=True)
    if not any(study.out.glob("README*")):
        atomic.write_text(study.out / "README", _README, overwrite=True)
    ignore = study.out / ".bidsignore"
    lines = ignore.read_text("utf-8", errors="replace").splitlines() if ignore.exists() else []
    atomic.write_text(ignore, "\n".join(dict.fromkeys([*lines, *_IGNORED])) + "\n", overwrite=True)


@atomic.together(has_no_gap=True)
def summarize(study: Study, outcomes: dict[str, Outcome]) -> None:
    """List this run's scans, and the others that earlier runs finished."""
    rows = listed_scans(study, outcomes)
    figures = list(dict.fromkeys(name for _, outcome in rows for name in outcome.figures))
    table = documents.to_tsv(
        ["participant_id", "session_id", "scan", "status", *figures, "folder", "messages", *IMAGES],
        (
            [
                f"sub-{entry.participant}",
                entry.session and f"ses-{entry.session}",
                outcome.scan,
                outcome.status,
                *map(outcome.figures.get, figures),
                outcome.folder if outcome.has_result else None,
                " | ".join(outcome.messages) or None,
                *map(outcome.images.get, IMAGES),
            ]
            for entry, outcome in rows
        ),
    )
    atomic.write_text(study.out / _SUMMARY, table, overwrite=True)
    done = [entry for entry, outcome in rows if outcome.has_result]
    tables = {name: _joined(done, name) for name in _JOINED}
    group = _group_state(study, tables[REGIONS])
    joined = [
        name for name, table in tables.items() if _write_joined(study.out / name, table, done)
    ]
    ordered = sorted(
        (outcome for _, outcome in rows),
        key=lambda one: (
            one.status != "failed",
            one.status in ("static", "left out"),
            not one.messages,
        ),
    )
    page = render(
        "index.html",
        study=study.root.name,
        outcomes=ordered,
        unmarked=without_lesion_mask(outcome for _, outcome in rows),
        joined=joined,
        group=group,
    )
    atomic.write_text(study.out / INDEX, page, overwrite=True)


def regions_with(study: Study, scores: Sequence[dict[str, Any]], *, are_all: bool) -> str:
    """The joined table of regions with these z scores: of all scans, or only of the chosen."""
    by_row = {(row["scan"], str(row["label"])): row["z_score"] for row in scores}
    done = [entry for entry, outcome in saved_scans(study) if outcome.has_result]
    rows = _joined([one for one in done if are_all or one in study.chosen], REGIONS)
    for row in rows:
        row["z_score"] = documents.cell(by_row.get((row["scan"], row["label"])))
    return _tsv(rows)


def _group_state(study: Study, rows: list[Row]) -> str | None:
    """'current' or 'old', if the group level has run. Its z scores stay while no value changes."""
    if not ((study.out / PAGE).is_file() and (study.out / REGIONS).is_file()):
        return None
    earlier = read_rows(study.out / REGIONS)
    before, now = (
        [[row.get(name) for name in ("scan", "label", *KEYS.values())] for row in one]
        for one in (earlier, rows)
    )
    if not rows or before != now or "z_score" not in earlier[0]:
        return "old"
    for row, old in zip(rows, earlier, strict=True):
        row.setdefault("z_score", old["z_score"])
    return "current"


def _with_table(entries: list[StudyScan], name: str) -> list[StudyScan]:
    needed = (QUANTITY_FILES[0], name)
    return [one for one in entries if all((one.out / file).exists() for file in needed)]


def _joined(entries: list[StudyScan], name: str) -> list[Row]:
    """The rows of the scans' tables of one name."""
    rows = []
    for entry in _with_table(entries, name):
        record = read_json(entry.out / QUANTITY_FILES[0])
        session = f"ses-{entry.session}" if entry.session else "n/a"
        about = (
            f"sub-{entry.participant}",
            session,
            entry.name,
            record["quantity"],
            record["model"],
        )
        lead = dict(zip(_JOINED_HEAD.decode().split(), map(documents.cell, about), strict=True))
        pvc = {"pvc": documents.cell(record.get("pvc"))}
        rows += [lead | row | pvc for row in read_rows(entry.out / name)]
    return rows


def _write_joined(path: Path, rows: list[Row], entries: list[StudyScan]) -> bool:
    """Whether any scan has such a table, be it without rows."""
    tables = [one.out / path.name for one in _with_table(entries, path.name)]
    if tables:
        columns = read_text(tables[0]).partition("\n")[0].split("\t")
        atomic.write_text(path, _tsv(rows, columns), overwrite=True)
    # One of an earlier run would list results that are gone.
    elif path.is_file() and path.read_bytes().startswith(_JOINED_HEAD):
        atomic.remove(path)
    return bool(tables)


def _tsv(rows: list[Row], columns: Sequence[str] = ()) -> str:
    names = dict.fromkeys(
        [*_JOINED_HEAD.decode().split(), *columns, *(key for row in rows for key in row)]
    )
    last = ["pvc", *(["z_score"] if "z_score" in names else [])]
    text = io.StringIO()
    header = sorted([*(name for name in names if name not in last), *last], key=is_newest_column)
    writer = csv.DictWriter(text, header, "n/a", delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
