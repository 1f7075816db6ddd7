"""The files of the group level, and the folder that they go to."""

import re
from hashlib import sha256
from pathlib import Path

from napari_slmm.core.option import given_in
from napari_slmm.core.version import __version__
from napari_slmm.group.analysis import DIFFERENCE_COLUMNS, PAGE, Group
from napari_slmm.group.maps import CLUSTER_COLUMNS
from napari_slmm.io import atomic
from napari_slmm.io.images.nifti import write_nifti
from napari_slmm.io.saved import documents
from napari_slmm.pipeline.batch import derivative
from napari_slmm.pipeline.batch.derivative import GROUP_FILES, MAPS, REGIONS
from napari_slmm.pipeline.batch.study import Study
from napari_slmm.reporting.study_page import study_page

_NORMS, _GROUPS, _RETEST, _DIFFERENCES, _CLUSTERS, _RECORD = GROUP_FILES
_LONGEST_NAME = 60


def destination(study: Study, *, overwrite: bool) -> Path:
    """The top of the derivative, unless that has results of scans which this run leaves out."""
    left_out = {one.name for one in study.entries} - {one.name for one in study.chosen}
    if overwrite or not study.selection or not left_out & _scans_in(study.out):
        return study.out
    words = "_".join(f"{key}-{value}" for key, value in sorted(study.selection.items()))
    name = re.sub(r"[^\w-]+", "+", words)
    if len(name) > _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME]}_{sha256(name.encode()).hexdigest()[:8]}"
    return study.out / f"group_{name}"


def _scans_in(folder: Path) -> set[str]:
    """Those of the group level whose files are there."""
    if (folder / _RECORD).is_file():
        return set(_recorded(folder, "scans"))
    if not ((folder / _NORMS).is_file() and (folder / REGIONS).is_file()):
        return set()
    # Releases up to 0.3 kept no record. Once a scan has changed, they have no z scores either.
    rows = documents.read_rows(folder / REGIONS)
    return {row["scan"] for row in rows if row.get("z_score") != "n/a"}


def _recorded(folder: Path, field: str) -> list[str]:
    if not (folder / _RECORD).is_file():
        return []
    with documents.opened(folder / _RECORD, "group") as record:
        return [str(one) for one in record[field]]


@atomic.together(has_no_gap=True)
def save_group(study: Study, group: Group, folder: Path) -> None:
    """In the place of any earlier group level's files there."""
    maps = group.maps.names if group.maps else []
    record = {
        "package_version": __version__,
        "options": given_in(group.options),
        "selection": study.selection,
        "scans": [one.scan for one in group.members if one.measurement],
        "standing": {one.scan: one.stands for one in group.members if one.stands},
        "mirrored": [one.scan for one in group.members if one.is_mirrored],
        "maps": maps,
        "warnings": group.warnings,
    }
    texts = {
        _NORMS: group.norms.to_json(),
        _GROUPS: documents.rows_tsv(group.regions),
        _RETEST: documents.rows_tsv(
            group.retest, ("group", "label", "name", "people", "icc", "variability")
        ),
        _DIFFERENCES: documents.rows_tsv(group.differences, DIFFERENCE_COLUMNS),
        REGIONS: derivative.regions_with(study, group.z_scores, are_all=folder == study.out),
        PAGE: study_page(group, "" if folder == study.out else "../"),
        _RECORD: documents.to_json("group", record),
    }
    if group.maps and group.maps.tests:
        texts[_CLUSTERS] = documents.rows_tsv(group.maps.clusters, CLUSTER_COLUMNS)
    elif (folder / _RECORD).is_file() and (folder / _CLUSTERS).is_file():
        atomic.remove(folder / _CLUSTERS)
    derivative.describe(study)
    for name in set(_recorded(folder, "maps")) - set(maps):
        if (stale := _map_file(folder, name)).is_file():
            atomic.remove(stale)
    for name in maps:
        assert group.maps is not None
        image = group.maps.image(name)
        with atomic.new_file(_map_file(folder, name), overwrite=True) as draft:
            write_nifti(draft, image.data, image.grid)
    for name, text in texts.items():
        atomic.write_text(folder / name, text, overwrite=True)


def _map_file(folder: Path, name: str) -> Path:
    return folder / MAPS / Path(f"{name}.nii.gz").name
