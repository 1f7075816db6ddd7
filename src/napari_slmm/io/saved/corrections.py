"""What a user must know on opening a file whose values a later release has corrected."""

from typing import Any

from napari_slmm.core.findings import Finding

_OF_A1_AND_B = (
    "Version {} made this result. Its a1 and B depend on where the lesion mask was painted, which "
    "has been corrected: they now follow from a voxel's TAC alone. Unmix again before you publish "
    "them, or pool them with newer ones."
)
_OF_LESIONS = (
    "Version {} made these tables. A lesion's verdict may contradict its interval there, and the "
    "binding around it is listed apart. Both have been corrected."
)
_OF_THE_GTM = (
    "Version {} made these tables. Its GTM took whatever the atlas leaves out for empty, which has "
    "been corrected. Unless the atlas covers the whole head, quantify again."
)
_OF_BLOOD = (
    "Version {} made these tables. It merged venous with arterial samples, used lost ones, and "
    "ignored the blood's decay time and dispersion, which has been corrected. Quantify again."
)


def of_result(document: dict[str, Any]) -> tuple[Finding, ...]:
    is_affected = _version(document) < 4 and "variation" in document["images"]
    return _notes(document, [_OF_A1_AND_B] if is_affected else [])


def of_tables(
    document: dict[str, Any], pvc: str | None, *, has_lesions: bool
) -> tuple[Finding, ...]:
    if _version(document) >= 3:
        return ()
    affected = {
        _OF_THE_GTM: pvc == "gtm",
        _OF_LESIONS: has_lesions,
        _OF_BLOOD: bool(document.get("blood")),
    }
    return _notes(document, [text for text, is_affected in affected.items() if is_affected])


def _version(document: dict[str, Any]) -> float:
    return float(document["format_version"])


def _notes(document: dict[str, Any], texts: list[str]) -> tuple[Finding, ...]:
    version = document["package_version"]
    return tuple(Finding("version", "note", text.format(version)) for text in texts)
