"""The files of one BIDS subject: its scan, MRI, labels, lesion and blood."""

from dataclasses import dataclass
from pathlib import Path

from napari_slmm.core.wording import some_of
from napari_slmm.io import files
from napari_slmm.io.images.frames import image_files
from napari_slmm.pipeline.batch.entities import entities_of, of_session, space_of
from napari_slmm.pipeline.batch.finding import find_blood

# The best first.
_FREESURFER = ("gtmseg.mgz", "aparc+aseg.mgz", "aseg.mgz")
_MARKS = ("dseg", "mask", "roi")


@dataclass(frozen=True)
class SubjectFiles:
    """The scan comes first among the `images`."""

    images: list[Path]
    blood: list[str]
    warnings: list[str]


def scans_in(folder: Path) -> list[Path]:
    """There are none unless it is a subject's or a session's folder."""
    if not folder.name.startswith(("sub-", "ses-")):
        return []
    found = image_files([*folder.glob("pet/sub-*_pet.*"), *folder.glob("ses-*/pet/sub-*_pet.*")])
    return [one for one in found if _is_native(one) and "pvc" not in entities_of(one)] or found


def subject_files(folder: Path) -> SubjectFiles:
    scan, *others = scans_in(folder.absolute())
    subject = next((one for one in scan.parents if one.name.startswith("sub-")), scan.parents[1])
    root, session = subject.parent, scan.parents[1].relative_to(subject)
    homes = [subject, *sorted(root.glob(f"derivatives/*/{subject.name}"))]
    near = [path for home in homes for path in _images_in(home, session) if _is_native(path)]
    recons = [*homes, *sorted(root.glob(f"derivatives/*/{subject.name}_{session.name}"))]
    labels = [home / "mri" / name for name in _FREESURFER for home in recons]
    images = [scan, *[one for one in near if _suffix(one) == "T1w"][:1]]
    for tissue in ("GM", "WM"):
        images += [one for one in near if f"label-{tissue}_probseg" in one.name][:1]
    images += [one for one in near if _suffix(one) in _MARKS]
    images += [one for one in labels if one.is_file()][:1]
    blood = [one for one in find_blood([root], [entities_of(scan)]) if Path(one).is_file()]
    warnings = []
    if others:
        warnings.append(
            f"Only {scan.name} was opened, and not {some_of((one.name for one in others), 3)}. For "
            "another scan, drop its session's folder or its file."
        )
    return SubjectFiles(images if _is_native(scan) else [scan], blood, warnings)


def _images_in(home: Path, session: Path) -> list[Path]:
    """Of the scan's session or of none. Another session's will do if it has the only MRI."""
    sessions = sorted(home.glob("ses-*/anat"))
    folders = [home / session / "anat", home / "anat", *(sessions if len(sessions) == 1 else ())]
    folders += [home / session / "pet", home / session, home]
    label = session.name.removeprefix("ses-") or None
    found = (image_files([*one.glob("sub-*")]) for one in dict.fromkeys(folders))
    return [path for images in found for path in of_session(images, label)]


def _is_native(path: Path) -> bool:
    """Whether it lies in the scanner's space or the MRI's, and not in a template's."""
    return space_of(entities_of(path)) in (None, "T1w")


def _suffix(path: Path) -> str:
    return files.split_name(path)[0].rpartition("_")[2]
