"""Whose a file is, as far as its path tells."""

import re
from pathlib import Path

_BIDS = re.compile(r"(?<![a-zA-Z0-9])(sub|ses)-[a-zA-Z0-9]+")
# What files and folders are called for their kind, or their place, whoever they are of.
_PLAIN = re.compile(
    r"pet|dyn(amic)?|scans?|fdg|nii|nifti|gz|dicom|dcm|anat(omy|omical)?|mri?|t[12]w?|mprage|flair"
    r"|masks?|[rv]ois?|lesions?|outlines?|labels?|seg(mentations?)?|atlas(es)?|maps?|images?"
    r"|freesurfer|fs|spm\d*|fsl|ants|petprep|derivatives|raw(data)?|results?|out(put)?|data"
    r"|registered|coreg|downloads|desktop|documents|te?mp|"
)


def bids_label(path: str | None, entity: str = "sub") -> str | None:
    found = [one[0] for one in _BIDS.finditer(path or "") if one[1] == entity]
    return found[-1] if found else None


def without_bids_labels(name: str) -> str:
    """A subject or a session may be called anything, such as 'stroke'."""
    return _BIDS.sub("", name)


def distinctive_words(text: str | None) -> set[str]:
    return {word for word in _words(text or "") if not _PLAIN.fullmatch(word)}


def names_a_person(name: str) -> bool:
    """Whether none of a folder's words says what kind of files it holds."""
    words = _words(name)
    return bool(words) and words == distinctive_words(name)


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", text.lower()))


def subject_names(name: str, path: str | None) -> list[str]:
    """What to call the subject of a scan, the best first: its BIDS labels, name or folder."""
    labelled = path or name
    labels = [bids_label(labelled), bids_label(labelled, "ses")]
    folders = [folder.name for folder in Path(path or "").parents][:3]
    names = [" ".join(filter(None, labels)) if labels[0] else "", name, *folders]
    return [one for one in names if distinctive_words(one)] or [name]
