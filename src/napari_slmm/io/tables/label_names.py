"""The names of an atlas's labels: from a BIDS dseg.tsv, an editor's table, or FreeSurfer's."""

import csv
import difflib
import json
import os
import re
import shlex
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from statistics import median
from xml.etree import ElementTree

from napari_slmm.core.errors import InputError
from napari_slmm.core.parsing import Label, as_labels
from napari_slmm.core.volume import Volume
from napari_slmm.io import files
from napari_slmm.io.files import PathArgument
from napari_slmm.io.tables.label_sets import named_set
from napari_slmm.io.text import read_text, text_of

# In the order of preference.
_NUMBER_KEYS = (
    "index",
    "labelvalue",
    "labelid",
    "labelnumber",
    "roiid",
    "id",
    "value",
    "number",
    "no",
    "idx",
    "label",
    "roi",
)
_NAME_KEYS = (
    "name",
    "labelname",
    "roiname",
    "regionname",
    "structname",
    "region",
    "structure",
    "label",
    "description",
    "roi",
    "abbreviation",
)
_WHOLE, _NUMBER = (
    re.compile(r"\d{1,11}(\.0+)?"),
    re.compile(r"-?\d*\.?\d+|#[0-9a-fA-F]{6,8}|0x[0-9a-fA-F]+"),
)
Pairs = list[tuple[str, str]]


def read_label_names(path: Path) -> dict[int, str]:
    text = read_text(path, may_be_xml=True).strip()
    if text.startswith("<"):
        pairs = _of_xml(path, text)
    elif text.startswith("{"):
        pairs = _of_json(text)
    else:
        lines = [line for line in text.split("\n") if line.strip()]
        pairs = _of_lines([line for line in lines if not line.lstrip().startswith("#")])
    names: dict[int, str] = {}
    for number, name in ((a.strip(), text_of(" ".join(b.split()))) for a, b in pairs):
        if _WHOLE.fullmatch(number) and names.setdefault(int(float(number)), name) != name:
            raise InputError(f"{path} has two names for label {number}, so its layout is unclear.")
    if not any(names.values()):
        raise InputError(f"{path} names no labels. It needs the columns 'index' and 'name'.")
    return names


def _of_xml(path: Path, text: str) -> Pairs:
    """FSL's atlases, and Hammers's. A probabilistic one counts from 0, and its label map from 1."""
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not a well-formed table of names: {error}.") from error
    first = int((root.findtext("header/type") or "").strip().lower().startswith(("prob", "stat")))
    pairs = []
    for label in root.iter("label"):
        number = (label.get("index") or label.findtext("index") or "").strip()
        if number.isdecimal():
            pairs.append((str(int(number) + first), label.findtext("name") or label.text or ""))
    return pairs


def _of_json(text: str) -> Pairs:
    """Names by number, or numbers by name."""
    with suppress(ValueError, AttributeError):
        content = json.loads(text)
        pairs = [(key, str(value)) for key, value in content.get("labels", content).items()]
        return [
            (a, b) if _WHOLE.fullmatch(a) else (b, a)
            for a, b in pairs
            if a.isdecimal() != b.isdecimal()
        ]
    return []


def _of_lines(lines: list[str]) -> Pairs:
    for delimiter in "\t;,":
        with suppress(csv.Error):
            rows = [
                [cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)
            ]
            if pairs := _under_header(rows):
                return pairs
            rows = [list(filter(None, row)) for row in rows]
            # Colour tables line their columns up with a mixture of tabs and spaces.
            is_clean = not any(
                re.search(r"^\d+\s|\s\d+\s+\d+$", cell) for row in rows for cell in row
            )
            if is_clean and sum(len(row) > 1 for row in rows) > len(rows) / 2:
                return _by_position(rows, is_spaced=False)
    rows = [_words(line) for line in lines]
    # Workbench gives each name a line of its own, above its number and colour.
    if len(rows) % 2 == 0 and all(
        len(row) == 5 and all(map(str.isdecimal, row)) for row in rows[1::2]
    ):
        return [(row[0], name) for name, row in zip(lines[::2], rows[1::2], strict=True)]
    return _by_position(rows, is_spaced=True)


def _words(line: str) -> list[str]:
    with suppress(ValueError):
        return shlex.split(line) if '"' in line else line.split()
    return line.split()


def _under_header(rows: list[list[str]]) -> Pairs:
    for at, row in enumerate(rows[:20]):
        keys, body = [re.sub(r"[\W_]", "", cell.lower()) for cell in row], rows[at + 1 :]
        numbers, names = (
            [keys.index(key) for key in wanted if key in keys]
            for wanted in (_NUMBER_KEYS, _NAME_KEYS)
        )
        is_whole = [
            any(len(row) > n and _WHOLE.fullmatch(row[n]) for row in body[:2])
            for n in range(len(keys))
        ]
        numbers = [n for n in numbers if is_whole[n]]
        names = sorted(names, key=is_whole.__getitem__)
        if numbers and names and numbers[0] != names[0]:
            return [
                (r[numbers[0]], r[names[0]]) for r in body if len(r) > max(numbers[0], names[0])
            ]
    return []


def _by_position(rows: list[list[str]], *, is_spaced: bool) -> Pairs:
    """The number comes first, or else after the name. Colours may stand on either side of that."""

    def n_numbers(cells: list[str]) -> int:
        return len(list(takewhile(_NUMBER.fullmatch, cells)))

    rows = [row for row in rows if 0 < sum(map(bool, map(_NUMBER.fullmatch, row))) < len(row)]
    if not rows:
        return []
    counted = [row for row in rows if _WHOLE.fullmatch(row[0])]
    rows = counted if len(counted) >= len(rows) / 2 else rows
    # A name may begin or end with a number too, but not all of them do.
    before, after = (min(n_numbers(row[::way]) for row in rows) for way in (1, -1))
    if before == 0 and after == 0:
        return []
    words = [row[before : len(row) - after] for row in rows]
    if is_spaced and after == 1 and before == 1 and len({tuple(one) for one in words}) < len(words):
        words = [row[1:] for row in rows]
    names = [" ".join(one) if is_spaced else max(one, key=len) for one in words]
    return [(row[0 if before else -after], name) for row, name in zip(rows, names, strict=True)]


# Each structure's label on the left, and on the right.
_PAIRED = {
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
    "UnsegmentedWhiteMatter": (5001, 5002),
}
_MIDLINE = {
    14: "3rd-Ventricle",
    15: "4th-Ventricle",
    16: "Brain-Stem",
    24: "CSF",
    72: "5th-Ventricle",
    77: "WM-hypointensities",
    80: "non-WM-hypointensities",
    85: "Optic-Chiasm",
    130: "AirCavity",
    165: "Skull",
    172: "Vermis",
    173: "Midbrain",
    174: "Pons",
    175: "Medulla",
    251: "CC_Posterior",
    252: "CC_Mid_Posterior",
    253: "CC_Central",
    254: "CC_Mid_Anterior",
    255: "CC_Anterior",
    257: "CSF-ExtraCerebral",
    258: "Head-ExtraCerebral",
}
# Desikan and Killiany's parcels, in the order of their numbers.
_PARCELS = """
    unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal
    fusiform inferiorparietal inferiortemporal isthmuscingulate lateraloccipital
    lateralorbitofrontal lingual medialorbitofrontal middletemporal parahippocampal paracentral
    parsopercularis parsorbitalis parstriangularis pericalcarine postcentral posteriorcingulate
    precentral precuneus rostralanteriorcingulate rostralmiddlefrontal superiorfrontal
    superiorparietal superiortemporal supramarginal frontalpole temporalpole transversetemporal
    insula
"""
_GAPS_OF_FREESURFER = {1, 6, 45, *range(20, 24), *range(35, 41)}
FREESURFER = {
    **{left: f"Left-{name}" for name, (left, _) in _PAIRED.items()},
    **{right: f"Right-{name}" for name, (_, right) in _PAIRED.items()},
    **_MIDLINE,
    **{
        1000 * thousand + number: f"{prefix}-{name}"
        for thousand, prefix in enumerate(("ctx-lh", "ctx-rh", "wm-lh", "wm-rh"), 1)
        for number, name in enumerate(_PARCELS.split())
    },
}


def label_names(atlas: Volume, labels: list[int], table: Path | None = None) -> dict[int, str]:
    """A name for each label: from `table`, a table that goes with the atlas, or else its number."""
    names: dict[int, str] = {}
    if found := table or table_beside(atlas.source):
        names = read_label_names(found)
    elif atlas.segmented:
        names = FREESURFER
    elif _is_freesurfer(atlas, set(labels)):
        installed = installed_colour_table()
        names = read_label_names(installed) if installed else FREESURFER
        if not _has_desikans_parcels(atlas.label_sizes):
            names = {n: name for n, name in names.items() if not 1000 < n < 5000}
    return {label: names.get(label) or f"label {label}" for label in labels}


def all_label_names(atlas: Volume, table: Path | None = None) -> dict[int, str]:
    return label_names(atlas, [label for label in atlas.label_sizes if label], table)


def absent_names(atlas: Volume, table: Path | None = None) -> list[str]:
    """The regions that the atlas's own table names, and that have no voxel in it."""
    found = table or table_beside(atlas.source)
    names = read_label_names(found) if found else {}
    absent = [name for label, name in names.items() if label and label not in atlas.label_sizes]
    # A table with far more names than the atlas has labels is a general one.
    return absent if len(absent) <= len(atlas.label_sizes) else []


def select_labels(atlas: Volume, chosen: Sequence[Label], table: Path | None = None) -> Volume:
    """The mask of some labels, each given by its number or its name."""
    return atlas.select(label_numbers(atlas, chosen, table))


def label_numbers(
    atlas: Volume, chosen: Sequence[Label], table: Path | None = None
) -> tuple[int, ...]:
    has_names = any(isinstance(label, str) for label in as_labels(chosen))
    return numbered(chosen, all_label_names(atlas, table) if has_names else {}, atlas.name)


def numbered(chosen: Sequence[Label], names: dict[int, str], atlas: str) -> tuple[int, ...]:
    """A name counts in either case, and for every label that has it or is of its set."""
    numbers: list[int] = []
    for label in as_labels(chosen):
        if isinstance(label, int):
            numbers.append(label)
            continue
        members = named_set(label, list(names.values()))
        same = [number for number, name in names.items() if name in members]
        if not same:
            near = difflib.get_close_matches(label, list(names.values()), cutoff=0.5)
            hint = f"Did you mean {' or '.join(near)}?" if near else "Give its number."
            raise InputError(f"'{atlas}' has no label named '{label}'. {hint}")
        numbers += same
    return tuple(dict.fromkeys(numbers))


def installed_colour_table() -> Path | None:
    path = Path(os.environ.get("FREESURFER_HOME") or os.devnull, "FreeSurferColorLUT.txt")
    return path if path.is_file() else None


def table_beside(atlas: PathArgument | None) -> Path | None:
    """The table that names the labels of an image's file."""
    return next(reversed(files.inherited(Path(atlas), ".tsv")), None) if atlas else None


def could_be_freesurfers(labels: Iterable[int]) -> bool:
    """Any atlas may count from 1 to 60, but FreeSurfer's leave gaps. One stray label is allowed."""
    return len(_GAPS_OF_FREESURFER.intersection(labels)) <= 1


def _is_freesurfer(atlas: Volume, labels: set[int]) -> bool:
    is_named = any(word in atlas.name.lower() for word in ("aseg", "aparc", "wmparc", "gtmseg"))
    known = len(labels & set(FREESURFER)) > 0.7 * len(labels) or {2, 41, 11101} <= labels
    return is_named or (known and could_be_freesurfers(labels) and max(labels, default=0) > 40)


def _has_desikans_parcels(sizes: dict[int, int]) -> bool:
    """FreeSurfer numbers any parcellation from 1001. Desikan's ends at 35, and has no fourth."""
    parcels = {label: size for label, size in sizes.items() if 1000 < label < 5000 and label % 1000}
    numbers = {label % 1000 for label in parcels}
    fourth = max((size for label, size in parcels.items() if label % 1000 == 4), default=0)
    return 4 < max(numbers, default=0) <= 35 and fourth < 0.05 * median(parcels.values())
