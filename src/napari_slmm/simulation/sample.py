"""The sample that the demo and File > Open Sample show, with a coarse atlas."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from platformdirs import user_cache_path
from scipy import ndimage

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import Grid
from napari_slmm.core.progress import report
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Timing
from napari_slmm.core.version import __version__
from napari_slmm.core.volume import Volume
from napari_slmm.io import atomic
from napari_slmm.preparation.mni import template
from napari_slmm.simulation import anatomy
from napari_slmm.simulation.anatomy import offsets
from napari_slmm.simulation.phantom import Recipe, make_phantom

# FreeSurfer's labels on the left and on the right.
_CORTEX = (3, 42)
_WHITE = (2, 41)
_CEREBELLAR_CORTEX = (8, 47)
_CEREBELLAR_WHITE = (7, 46)
_BRAIN_STEM = 16
# The ellipsoid around each nucleus on the right: its centre and half axes in MNI mm.
_NUCLEI = {
    (10, 49): ((11, -19, 7), (13, 18, 13)),
    (11, 50): ((13, 8, 11), (8, 19, 15)),
    (12, 51): ((25, 2, 0), (8, 19, 13)),
    (17, 53): ((27, -23, -14), (9, 17, 8)),
}


def coarse_atlas(gray: np.ndarray, white: np.ndarray, grid: Grid) -> np.ndarray:
    x, y, z = offsets(grid, (0, 0, 0))

    def within(centre: tuple[float, ...], axes: tuple[float, ...]) -> np.ndarray:
        fractions = [(at - c) / a for at, c, a in zip((abs(x), y, z), centre, axes, strict=True)]
        return np.asarray(sum(fraction**2 for fraction in fractions)) < 1

    def sided(pair: tuple[int, int]) -> np.ndarray:
        return np.where(x < 0, *pair)

    is_gray = gray > white
    # The tentorium rises towards the midline, and falls towards the back.
    roof = -2 - 0.45 * abs(x) - 0.45 * np.maximum(-60 - y, 0)
    is_cerebellum = (y < -33) & (z < np.maximum(roof, -28))
    is_stem = (abs(x) < 16) & (y > -43) & (y < -12) & (z < -8)
    labels = np.where(is_gray, sided(_CORTEX), sided(_WHITE))
    below = np.where(is_gray, sided(_CEREBELLAR_CORTEX), sided(_CEREBELLAR_WHITE))
    labels = np.where(is_stem, _BRAIN_STEM, np.where(is_cerebellum, below, labels))
    for pair, ellipsoid in _NUCLEI.items():
        labels = np.where(within(*ellipsoid) & is_gray, sided(pair), labels)
    return (labels * ndimage.binary_opening(gray + white > 0.5)).astype(np.uint8)


_RECIPE = Recipe(tissue_contrast=2)
# The MRI's maps lie this many mm off, as real ones do.
_MRI_SHIFT = (0.6, -0.6, 0.5)


@dataclass(frozen=True, eq=False)
class Sample:
    """What `load_sample` gives: a simulated scan, and what a user would have beside it.

    Attributes
    ----------
    scan : Scan
        In kBq/mL, with its frame timing.
    t1, roi, atlas : Volume
        The MRI, the lesion mask, and a coarse atlas with FreeSurfer's numbers.
    tissue_maps : dict of Volume
        The MRI's 'gray' and 'white' matter, from 0 to 1.

    Examples
    --------
    >>> slmm.load_sample().scan.timing
    """

    scan: Scan
    t1: Volume
    roi: Volume
    tissue_maps: dict[str, Volume]
    atlas: Volume
    abundances: np.ndarray
    """With `binding`, the phantom's truth."""
    binding: np.ndarray
    fwhm: float = _RECIPE.fwhm


def load_sample() -> Sample:
    """Give the phantom that the demo and the viewer's sample show.

    It is made once, and then kept in the user's cache.

    Returns
    -------
    Sample
        A scan, with its MRI, lesion mask, atlas and tissue maps.

    Examples
    --------
    >>> sample = slmm.load_sample()
    >>> result = slmm.unmix(sample.scan, sample.roi, tissue_maps=sample.tissue_maps)
    """
    path = user_cache_path("napari-slmm") / f"sample-{__version__}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), np.load(path) as stored:
        return _sample_of(dict(stored))
    report("Making the phantom")
    arrays = _arrays()
    with suppress(InputError):
        _keep(arrays, path)
    return _sample_of(arrays)


def _arrays() -> dict[str, np.ndarray]:
    phantom, t1 = make_phantom(_RECIPE), template("t1")
    grid = phantom.clean.grid
    gray, white = (anatomy.tissue_map(kind, grid) for kind in ("gray", "white"))
    fractions = np.maximum([gray, white], 1e-4) ** _RECIPE.tissue_contrast
    return {
        "scan": phantom.scan().data,
        "affine": grid.affine,
        "t1": t1.data,
        "t1_affine": t1.affine,
        "roi": phantom.roi.data,
        "maps": (fractions / fractions.sum(axis=0) * (gray + white > 0.5)).astype(np.float32),
        "atlas": coarse_atlas(gray, white, grid),
        "abundances": phantom.abundances,
        "binding": phantom.binding,
    }


def _keep(arrays: dict[str, np.ndarray], path: Path) -> None:
    with atomic.new_file(path, overwrite=True) as draft:
        np.savez(draft, **arrays)  # type: ignore[arg-type]
    for older in set(path.parent.glob("sample-*.npz")) - {path}:
        older.unlink(missing_ok=True)


def _sample_of(arrays: dict[str, np.ndarray]) -> Sample:
    affine, timing = arrays["affine"], Timing.parse(_RECIPE.schedule)
    shifted = affine.copy()
    shifted[:3, 3] += _MRI_SHIFT
    maps = zip(("gray", "white"), arrays["maps"], strict=True)
    return Sample(
        Scan(arrays["scan"], affine, timing, "kBq/mL", "phantom", decay_corrected=True),
        Volume(arrays["t1"], arrays["t1_affine"], "T1"),
        Volume(arrays["roi"], affine, "lesion mask"),
        {tissue: Volume(fraction, shifted, f"MRI {tissue} matter") for tissue, fraction in maps},
        Volume(arrays["atlas"], shifted, "atlas"),
        arrays["abundances"],
        arrays["binding"],
    )
