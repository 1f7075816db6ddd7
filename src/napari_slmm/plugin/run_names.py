"""What the results of one subject are called: by their method, or by what sets them apart."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from napari_slmm.core.parsing import as_text
from napari_slmm.core.result import Result
from napari_slmm.core.settings import SETTING_OPTIONS

_MOST_TRAITS = 2


def run_names(results: Sequence[Result]) -> list[str]:
    """Short, for the names of layers. Those that nothing tells apart are numbered."""
    traits = [dict(_traits(one)) for one in results]
    words: list[tuple[str, ...]] = [()] * len(results)
    for key in traits[0] if results else ():
        alike = {
            own: {t[key] for t, w in zip(traits, words, strict=True) if w == own} for own in words
        }
        words = [
            (*own, trait[key]) if len(alike[own]) > 1 and len(own) < _MOST_TRAITS else own
            for own, trait in zip(words, traits, strict=True)
        ]
    names, seen = [], Counter[str]()
    for own, trait in zip(words, traits, strict=True):
        name = re.sub(r"[():]", "", ", ".join(own) or trait["method"])
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} {'run ' if own else ''}{seen[name]}")
    return names


def _traits(result: Result) -> Iterator[tuple[str, str]]:
    """The most telling first."""
    provenance, asked = result.provenance, result.provenance.requested_settings
    yield "method", result.settings.method.upper()
    yield "preset", result.settings.preset
    size = 0 if result.roi is None else result.roi.sum() * result.grid.voxel_ml
    yield "lesion", f"mask of {size:.1f} mL" if size else "no mask"
    yield "anatomy", "with MRI" if provenance.is_guided_by_anatomy else "PET alone"
    yield "realign", "realigned" if result.motion else "not realigned"
    for name, option in SETTING_OPTIONS.items():
        if name not in ("method", "preset", "realign"):
            value = as_text(asked.get(name, option.usual), ".3g")
            said = f"{value} {option.unit}".strip() if value else "automatic"
            yield name, f"{option.label} {said}"
    yield "basis", f"basis from {provenance.basis_origin or 'none'}"
    yield "frames", f"{len(result.factors)} frames"
