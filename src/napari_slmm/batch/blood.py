"""Finding a scan's blood: beside it, in its raw data set, or among bloodstream's derivatives."""

from collections.abc import Iterable
from pathlib import Path

from napari_slmm.batch.entities import Entities, entities_of
from napari_slmm.io.timing.derivatives import ACQUISITION

_INPUT_FUNCTION, _RECORDINGS = "*_inputfunction.tsv", "*_blood.tsv"


def find_blood(folders: Iterable[Path], scan: Entities) -> list[str]:
    """From the first of the data sets that has any. A fitted input comes before the samples.

    If none has, this is a name that BIDS would give it, so that the scan fails with that name.
    """
    own = "/".join(f"{key}-{scan[key]}" for key in ("sub", "ses") if key in scan)
    places = [folder / own / "pet" for folder in folders]
    for place in places:
        for pattern in (_INPUT_FUNCTION, _RECORDINGS):
            found = [path for path in sorted(place.glob(pattern)) if _is_of(path, scan)]
            if found:
                # Of several that would do, those that name the scan most fully are its own.
                most = max(map(_n_named, found))
                return [str(path) for path in found if _n_named(path) == most]
    return [str(places[0] / f"{own.replace('/', '_')}_recording-manual_blood.tsv")]


def _is_of(path: Path, scan: Entities) -> bool:
    return all(
        scan.get(key) == value for key, value in entities_of(path).items() if key in ACQUISITION
    )


def _n_named(path: Path) -> int:
    return len(set(entities_of(path)) & set(ACQUISITION))
