"""Gray and white matter from the label maps that segmenters write."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.volume import Volume
from napari_slmm.core.wording import some_of
from napari_slmm.io.tables.label_names import could_be_freesurfers, label_names

# With the brain stem and its parts, ventral diencephalon, lesions, corpus callosum and wmparc's
# parcels.
_FREESURFER_WHITE = {
    *(2, 7, 16, 25, 28, 34, 41, 46, 57, 60, 66, 77, 78, 79, 85, 99, 100, 109, 126, 192),
    *(*range(170, 172), *range(173, 176), *range(177, 180), *range(250, 256), 267),
    *(*range(3000, 5003), *range(13100, 14200)),
}
# CSF, vessels and the choroid plexus; then the tissues of the head, as gtmseg and SAMSEG have them.
_FREESURFER_NOT_BRAIN = {
    *(0, 4, 5, 14, 15, 24, 30, 31, 43, 44, 62, 63, 72, 75, 76, 257),
    *(*range(118, 126), *range(127, 136), *range(140, 168), *range(258, 265), *range(900, 1000)),
}
# The labels of gray and of white matter. SPM's first six classes are those of BIDS.
_SCHEMES = {
    "those of BIDS and SPM (1 gray, 2 white, 3 CSF)": ([1, 8, 9, 11], [2, 7, 10]),
    "FSL's (1 CSF, 2 gray, 3 white)": ([2], [3]),
    "ANTs' (1 CSF, 2 cortex, 3 white, 4 deep gray, 5 brain stem, 6 cerebellum)": (
        [2, 4, 6],
        [3, 5],
    ),
    "SimNIBS's (1 white, 2 gray, 3 CSF)": ([2], [1]),
}
_FREESURFERS = "FreeSurfer's"
_MOST_CLASSES = 20
_IS_GRAY = re.compile(r"gr[ae]y|(?<![a-z])[cs]?gm(?![a-z])|cort(ex|ical)|cerebell", re.IGNORECASE)
_IS_WHITE = re.compile(r"white|(?<![a-z])wm(?![a-z])|stem|lesion", re.IGNORECASE)
# In mL: a label that is smaller than this is not worth a mention.
_SIZEABLE_ML = 5.0


@dataclass(frozen=True, eq=False)
class LabelReading:
    """A label map, and the labels of 'gray' and of 'white' in it."""

    volume: Volume
    tissues: dict[str, list[int]]
    scheme: str

    @property
    def note(self) -> str:
        known = {0, *self.tissues["gray"], *self.tissues["white"]}
        sizes = {n: size * self.volume.grid.voxel_ml for n, size in self.volume.label_sizes.items()}
        rest = [
            f"{n} ({ml:.0f} mL)" for n, ml in sizes.items() if n not in known and ml > _SIZEABLE_ML
        ]
        left = f" Taken for no tissue of the brain: label {some_of(rest, 12)}." if rest else ""
        return f"The labels of '{self.volume.name}' were read as {self.scheme}.{left}"

    @property
    def ventricles(self) -> tuple[int, ...]:
        return (4, 5, 14, 15, 31, 43, 44, 63) if self.scheme == _FREESURFERS else ()

    @property
    def head(self) -> tuple[int, ...]:
        """Air, skull and scalp."""
        return (130, 165, 258, 259) if self.scheme == _FREESURFERS else ()

    def mask(self, tissue: str) -> Volume:
        inside = np.isin(self.volume.whole_labels(), self.tissues[tissue], kind="table")
        return replace(self.volume, data=inside)


def outside_the_brain(labels: Iterable[int]) -> set[int]:
    """Those that are not brain tissue, if the labels are FreeSurfer's."""
    return _among(_FREESURFER_NOT_BRAIN, set(labels))


def freesurfers_white(labels: Iterable[int]) -> set[int]:
    """Those that are white matter, if the labels are FreeSurfer's."""
    return _among(_FREESURFER_WHITE, set(labels))


def _among(known: set[int], present: set[int]) -> set[int]:
    are_freesurfers = {2, 41} <= present and could_be_freesurfers(present)
    return present & known if are_freesurfers else set()


def has_freesurfers_tissues(volume: Volume) -> bool:
    """Whether an atlas is surely FreeSurfer's, with gray and white matter. Any may count to 60."""
    sizes = volume.label_sizes
    if not {2, 41} <= set(sizes) or not (42 in sizes or max(sizes) > 1000):
        return False
    in_brain = sorted(set(sizes) - _FREESURFER_NOT_BRAIN, key=lambda label: sizes[label])
    return {2, 41} <= set(in_brain[-4:]) and could_be_freesurfers(sizes)


def readings_of(volume: Volume) -> list[LabelReading]:
    """The ways in which a label map can be read, the likeliest first. The scan decides."""
    present = set(volume.label_sizes) - {0}
    has_cerebrum = present & {41, 42} or (2 in present and present & set(range(1000, 3000)))
    if has_cerebrum and could_be_freesurfers(present):
        # Whatever else FreeSurfer's tools label is cortex, a nucleus or a part of one.
        gray = present - _FREESURFER_WHITE - _FREESURFER_NOT_BRAIN
        tissues = {"gray": sorted(gray), "white": sorted(present & _FREESURFER_WHITE)}
        return [LabelReading(volume, tissues, _FREESURFERS)]
    schemes = dict(_SCHEMES) if max(present, default=0) <= 12 else {}
    if len(present) <= _MOST_CLASSES:
        names = label_names(volume, sorted(present))
        white = [label for label, name in names.items() if _IS_WHITE.search(name)]
        named = [n for n, name in names.items() if _IS_GRAY.search(name) and n not in white]
        schemes = {"its table names them": (named, white)} | schemes
    found: list[LabelReading] = []
    for scheme, both in schemes.items():
        tissues = {
            kind: sorted(present & set(own))
            for kind, own in zip(("gray", "white"), both, strict=True)
        }
        if all(tissues.values()) and tissues not in [one.tissues for one in found]:
            found.append(LabelReading(volume, tissues, scheme))
    if not found:
        raise InputError(
            f"'{volume.name}' is not a FreeSurfer aseg, a BIDS dseg, or a label map of FSL, SPM or "
            f"ANTs: its labels are {some_of(map(str, sorted(present)), 12)}. Give its tissues as "
            "tissue maps."
        )
    labels = volume.whole_labels()[
        tuple(slice(None, None, 1 + (n > 120)) for n in volume.data.shape)
    ]
    nested = [
        one for one in found if is_nested(*(np.isin(labels, own) for own in one.tissues.values()))
    ]
    return nested or found


def is_nested(gray: np.ndarray, white: np.ndarray) -> bool:
    """Whether the gray matter lies around the white, and so has more of the brain's surface."""
    kinds = np.moveaxis(gray + 2 * (white & ~gray).astype(np.uint8), np.argmax(gray.shape), 0)
    before, after = kinds[:-1], kinds[1:]
    exposed = np.bincount((before + after)[(before == 0) != (after == 0)], minlength=3)
    return bool(exposed[1] > exposed[2])
