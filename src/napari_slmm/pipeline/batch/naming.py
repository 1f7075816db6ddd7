"""The names under which other BIDS tools find a scan's files."""

import re
from pathlib import Path

from napari_slmm.core.mni import SPACE
from napari_slmm.io import atomic
from napari_slmm.io.files import split_name
from napari_slmm.io.saved import mni_folder
from napari_slmm.io.saved.result_folder import MNI_FILES, QUANTITY_FILES
from napari_slmm.io.sidecar import ACQUISITION
from napari_slmm.pipeline.batch.entities import acquisition, entities_of
from napari_slmm.pipeline.batch.study import StudyScan
from napari_slmm.quantification.files import FOR_PETFIT

# The rest are each a mimap, as the draft of BIDS for PET derivatives calls a parametric map.
_ENDINGS = {
    "abundances": "desc-abundances_probseg",
    "roi": "desc-lesion_mask",
    "mask": "desc-brain_mask",
    "reference": "desc-reference_mask",
    "dseg": "dseg",
    "zones": "desc-zones_dseg",
    "atlas_labels": "desc-regions_dseg",
    "main_tissue": "desc-mainTissue_dseg",
}
MNI_PATTERNS = (f"*_space-{SPACE}_*", f"*_to-{SPACE}_*")
"""Of the files that `link_maps` makes."""


def rename_for_petfit(entry: StudyScan, draft: Path) -> None:
    """Petfit lists a table only if its name has every entity of its folder's, with that value."""
    of_folder = entities_of(entry.name)
    # With the folder's desc in the place of ours, this tells the tables from other programs'.
    described = f"model-slmm_desc-{of_folder.pop('desc')}" if "desc" in of_folder else "desc-slmm"
    for path in [one for one in draft.iterdir() if FOR_PETFIT.fullmatch(one.name)]:
        own = entities_of(path)
        entities = of_folder | ({"pvc": own["pvc"]} if "pvc" in own.keys() - of_folder else {})
        parts = [f"{key}-{value}" for key, value in entities.items() if key != "seg"]
        parts += [f"seg-{own['seg']}", described, path.name.rpartition("_")[2]]
        path.rename(path.with_name("_".join(parts)))


@atomic.together()
def link_maps(entry: StudyScan, *, has_result: bool) -> None:
    """Beside the result folder, each of its maps in MNI space under a BIDS name, and no others."""
    own = entities_of(entry.name)
    stem = acquisition(own)
    if entry.has_copies:
        source = "".join(value for key, value in own.items() if key not in ACQUISITION)
        stem += f"_source-{source or 'pet'}"
    sources = {f"{stem}_from-pet_to-{SPACE}_mode-image_xfm.nii.gz": entry.out / mni_folder.FIELD}
    for name in (one for one in (*MNI_FILES, *QUANTITY_FILES) if one.endswith(".nii.gz")):
        path = entry.out / mni_folder.FOLDER / Path(name).name
        sources[f"{stem}_space-{SPACE}_{_ending(split_name(path)[0])}.nii.gz"] = path
    for name, path in sources.items():
        link = entry.out.with_name(name)
        if not (has_result and path.is_file()):
            if link.is_file():
                atomic.remove(link)
        elif not (link.is_file() and link.samefile(path)):
            with atomic.new_file(link, overwrite=True) as draft:
                atomic.link_or_copy(path, draft)


def _ending(name: str) -> str:
    camel = re.sub(r"_(.)", lambda letter: letter[1].upper(), name)
    return _ENDINGS.get(name, f"desc-{camel}_mimap")
