"""What lies inside a lesion mask, where no segmenter's labels can be believed.

Segmenters call an infarct CSF or nothing, and its edge or a plaque gray matter. The mask says that
it is brain, and the scan decides the rest: whether what is labelled as fluid is empty, where there
is a cavity, and whether the labels of gray and white matter can stand.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from napari_slmm.kernels.domain import Domain


@dataclass(frozen=True, eq=False)
class Mending:
    """(z, y, x) maps of what was changed within the lesion masks.

    `guessed` marks the voxels whose gray and white matter were taken from the tissue around.
    `gained` is the fraction of a voxel that was labelled as no tissue and is lesion, and `cavity`
    the fraction that is lesion without uptake. `given` (2, z, y, x) are gray and white as they
    were.
    """

    guessed: np.ndarray
    gained: np.ndarray
    cavity: np.ndarray
    given: np.ndarray


@dataclass(frozen=True, eq=False)
class LesionScan:
    """Packed: the `images` (2, N) of inflow and uptake, and the fraction `inside` the masks.

    `healthy` lists voxels far from those. `fwhm` is the scan's blur in mm.
    """

    domain: Domain
    images: np.ndarray
    inside: np.ndarray
    healthy: np.ndarray
    fwhm: float

    def seen(self, rows: np.ndarray) -> np.ndarray:
        return self.domain.blur(rows.astype(np.float32), self.fwhm)

    def levels(self, fractions: np.ndarray) -> np.ndarray:
        """(images, tissues): the activity of healthy gray and white matter."""
        design = self.seen(fractions)[:, self.healthy].T
        return np.linalg.lstsq(design, self.images[:, self.healthy].T)[0].T.astype(np.float32)


def mended(
    scan: LesionScan, given: np.ndarray, ventricles: np.ndarray
) -> tuple[np.ndarray, Mending | None]:
    """Gray and white matter (2, N), from the `given` fractions, and what was changed."""
    domain, levels = scan.domain, scan.levels(given)
    outside = given * (scan.inside < 0.1)
    around = domain.blur(outside, 6.0) + np.float32(0.01) * domain.blur(outside, 25.0)
    around += np.float32(1e-12)
    around /= around.sum(axis=0)

    gained = _mislabelled_fluid(scan, given, levels, ventricles)
    fractions = given + gained * around
    tissue = fractions.sum(axis=0)
    cavity = np.minimum(_cavity(scan, tissue), tissue)
    fractions *= 1 - cavity / np.maximum(tissue, 1e-6)

    filled = np.where(scan.inside >= 0.5, around * (tissue - cavity), fractions)
    is_overruled = _overruled(scan, fractions, filled, levels[0])
    fractions = np.where(is_overruled, filled, fractions)
    is_redrawn = _large_and_wrong(scan, np.maximum(gained, is_overruled))
    if is_redrawn.any():
        fractions = np.where(is_redrawn, _redrawn(scan, fractions, levels[0]), fractions)
    guessed = ((is_overruled | is_redrawn) & (scan.inside >= 0.5)) | (gained + cavity > 0.25)
    if not (guessed.any() or gained.any() or cavity.any()):
        return given, None
    return fractions, Mending(*map(domain.unpack, (guessed, gained, cavity, given)))


# In mm: fluid that fills this fraction of such a blur is thicker than any sulcus.
_THICK_FWHM, _THICK = 6.0, 0.7
# Sulci and ventricles are empty if they have less than this fraction of their lesion's activity.
# The labels' own errors put up to half of it there.
_EMPTY = 0.7
# The scan says little of so few sulci, and a healthy part of the brain has up to this fraction.
_USUAL_SULCI = 0.15


def _mislabelled_fluid(
    scan: LesionScan, given: np.ndarray, levels: np.ndarray, ventricles: np.ndarray
) -> np.ndarray:
    """The fraction of each voxel that lies in a mask, is labelled as no tissue, and is lesion.

    A brush also covers sulci and the edge of a ventricle. Those stay fluid if the scan agrees.
    """
    domain, inside, fluid = scan.domain, scan.inside, 1 - given.sum(axis=0)
    # At a mask's edge, the part of a voxel within it is like the voxels further in.
    usual = domain.average(fluid, inside**4, 2 * domain.mean_spacing)
    doubted = np.clip(usual * inside, inside + fluid - 1, np.minimum(inside, fluid)).clip(0)
    doubted *= _within_the_brain(domain, fluid < 0.5, doubted > 0.5)
    is_thick = domain.blur(np.maximum(doubted - ventricles, 0), _THICK_FWHM) > _THICK
    thick = np.maximum(doubted - ventricles, 0) * domain.grow(is_thick, _THICK_FWHM / 2 + 1)
    thin = doubted - thick

    number = domain.clusters(domain.within_blur_of(inside > 0, scan.fwhm / 2))
    of_thin, of_thick, of_all = (np.bincount(number, one) for one in (thin, thick, inside))
    are_sulci = (of_thick == 0) & (of_thin < _USUAL_SULCI * of_all)
    if not are_sulci[1:].all():
        level = _activity_of_fluid(scan, number, given, levels, thin, thick)
        are_sulci |= (of_thin < of_all / 2) & (level < _EMPTY)
    gained = thick + thin * ~are_sulci[number]
    return np.where(gained > 0.01, gained, 0).astype(np.float32)


def _activity_of_fluid(
    scan: LesionScan,
    number: np.ndarray,
    given: np.ndarray,
    levels: np.ndarray,
    thin: np.ndarray,
    thick: np.ndarray,
) -> np.ndarray:
    """In the lesion of each `number`: the activity of its `thin` fluid over that of its tissue."""
    labelled, tissue = np.maximum(given.sum(axis=0), 1e-6), scan.inside - thin
    beyond = given * np.maximum(1 - (tissue - thick) / labelled, 0)
    fluid_beyond = 1 - scan.inside - beyond.sum(axis=0)

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(number, tissue * values) / (np.bincount(number, tissue) + 1e-6))[number]

    # A lesion's rim has another flow than its core, and more of the sulci.
    rim = np.minimum(2 * scan.domain.blur(beyond.sum(axis=0), 8.0), 1)
    rim = rim - mean(rim)
    of_thin, of_tissue = np.zeros((2, number.max() + 1))
    for image, level in zip(scan.images, levels, strict=True):
        own = np.where(thick > 0, level.mean(), level @ given / labelled)
        as_tissue, contrast = thin * mean(own), tissue * (own - mean(own))
        others = [contrast, (tissue * own + as_tissue) * rim, level @ beyond, fluid_beyond]
        found = _fitted_by_lesion(
            number, scan.seen(np.array([as_tissue, tissue * own, *others])), image
        )
        of_thin += found[0]
        of_tissue += np.maximum(found[1], 0.3)
    return of_thin / of_tissue


def _fitted_by_lesion(number: np.ndarray, columns: np.ndarray, image: np.ndarray) -> np.ndarray:
    """(columns, lesions): least squares within the voxels of each `number`."""
    gram = np.array([[np.bincount(number, one * other) for one in columns] for other in columns]).T
    sums = np.array([np.bincount(number, one * image) for one in columns]).T
    scale = np.sqrt(np.einsum("nii->ni", gram)) + 1e-30
    inverse = np.linalg.pinv(gram / scale[:, None] / scale[..., None], 1e-6, hermitian=True)
    return (np.einsum("nij,nj->ni", inverse, sums / scale) / scale).T


_N_DIRECTIONS = 500
# In mm: how far a lesion may bulge from the surface that the brain around it suggests.
_BULGE = 2.0


def _within_the_brain(domain: Domain, is_tissue: np.ndarray, doubted: np.ndarray) -> np.ndarray:
    """All but the `doubted` voxels that lie beyond the brain's surface, in skull or scalp.

    Where a lesion hides that surface, its distance from the brain's middle is interpolated.
    """
    within = np.ones(domain.size, bool)
    if not doubted.any():
        return within
    # These bring most of SciPy with them, and few scans come this far.
    from scipy.interpolate import RBFInterpolator
    from scipy.spatial import KDTree

    is_surface = is_tissue & ~is_tissue[domain.neighbours].all(axis=0)
    surface, lesion = (
        domain.indices(np.flatnonzero(one)) * domain.spacing for one in (is_surface, doubted)
    )
    middle = (surface.min(axis=0) + surface.max(axis=0)) / 2
    directions = np.random.default_rng(0).standard_normal((_N_DIRECTIONS, 3)) * domain.long_axes
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    reaches, tree = np.zeros((2, _N_DIRECTIONS)), KDTree(directions)
    for reach, points in zip(reaches, (surface, lesion), strict=True):
        radii = np.linalg.norm(points - middle, axis=1) + 1e-6
        sectors = tree.query((points - middle) / radii[:, None])[1]
        np.maximum.at(reach, sectors, radii)
    # At a lesion's edge, a sector may hold only the tissue beneath it.
    is_hidden = reaches[1] > np.maximum(reaches[0] - _BULGE, 0)
    is_known = (reaches[0] > 0) & ~is_hidden
    if is_known.sum() < 10:
        return within
    smooth = RBFInterpolator(
        directions[is_known], reaches[0, is_known], kernel="multiquadric", epsilon=2, smoothing=0.02
    )
    within[doubted] = radii < np.maximum(smooth(directions), reaches[0])[sectors] + _BULGE
    return within


# Of the brain's usual activity. Scatter and a reconstruction's slow convergence leave up to this
# much in a cavity.
_NO_UPTAKE = 0.25


def _cavity(scan: LesionScan, tissue: np.ndarray) -> np.ndarray:
    """The fraction of each voxel of the masks that has no uptake, early or late.

    Its edge lies where the blurred activity is half of that around it.
    """
    domain, filled = scan.domain, scan.seen(tissue)
    usual = np.median(scan.images[:, scan.healthy] / filled[scan.healthy], axis=1, keepdims=True)
    activity = domain.blur((scan.images / np.abs(usual)).astype(np.float32), 3.0).max(axis=0)
    activity /= np.maximum(filled, 0.5)
    is_sure = (activity < _NO_UPTAKE) & (scan.inside > 0.9) & (filled > 0.8)
    # Noise makes specks.
    is_sure &= domain.blur(is_sure.astype(np.float32), max(scan.fwhm, 4.0)) > 0.3
    if not is_sure.any():
        return np.zeros(domain.size, np.float32)
    is_near = domain.grow(is_sure, scan.fwhm + domain.mean_spacing)
    around = domain.average(activity, tissue * ~is_near, 2 * scan.fwhm)
    depth = (0.5 - activity / np.maximum(around, _NO_UPTAKE)) * max(
        scan.fwhm / domain.mean_spacing, 1
    )
    return (np.maximum(np.clip(0.5 + depth, 0, 1), is_sure) * is_near * scan.inside).astype(
        np.float32
    )


# Another tissue must fit a lesion's inflow this many times better to overrule the segmenter.
_OVERRULE = 1.5
# The labels stand if, at any flow, they leave less than this fraction of the other tissue's misfit.
_BY_FLOW = 0.9


def _overruled(
    scan: LesionScan, given: np.ndarray, filled: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The lesions whose inflow is that of the tissue around, and not that of their own labels."""
    domain, lesion, inflow = scan.domain, scan.inside >= 0.5, scan.images[0]
    number, misfits, at_any_flow = domain.clusters(lesion), [], []
    for fractions in (given, filled):
        gap = inflow - scan.seen(levels @ fractions)
        misfits.append(np.bincount(number, gap**2))
        # A lesion may only have another flow. Then its labels fit better, at their own level.
        own = scan.seen(levels @ fractions * lesion)
        gain = np.bincount(number, own * gap) ** 2 / np.maximum(np.bincount(number, own**2), 1e-30)
        at_any_flow.append(misfits[-1] - gain)
    is_flow = at_any_flow[0] < _BY_FLOW * at_any_flow[1]
    is_seen = np.bincount(number) * domain.mean_spacing**3 > scan.fwhm**3 / 2
    return lesion & ((misfits[0] > _OVERRULE * misfits[1]) & is_seen & ~is_flow)[number]


# A lesion of this many mL has folds that the scan can show. Its labels are of no use if this
# fraction of them is wrong.
_FOLDED_ML = 5.0
_WRONG = 0.04
# In mm: over longer distances than this, a lesion's inflow tells of its flow and not of its tissue.
_FLOW_FWHM = 25.0
_STEPS = 8


def _large_and_wrong(scan: LesionScan, wrong: np.ndarray) -> np.ndarray:
    number = scan.domain.clusters(scan.inside > 0)
    sizes = np.bincount(number, scan.inside)
    is_large = sizes * np.prod(scan.domain.spacing) > 1000 * _FOLDED_ML
    return (is_large & (np.bincount(number, wrong) > _WRONG * sizes))[number]


def _redrawn(scan: LesionScan, fractions: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """With the gray matter moved to where the inflow has it, by Landweber's iteration.

    Cortex that is guessed to lie elsewhere leaves its activity to the CSF beside it, and the
    lesion's value then comes out too low.
    """
    domain, inside, (of_gray, of_white) = scan.domain, scan.inside, levels
    if of_gray < 1.2 * abs(of_white):
        return fractions
    own = scan.images[0] - scan.seen(levels @ fractions * (1 - inside))
    expected = scan.seen(levels @ fractions * inside)
    found, usual = domain.blur(np.array([own, expected]) * expected * inside, _FLOW_FWHM)
    flow = np.maximum(found / np.maximum(usual, 1e-20), 0.2)
    gray, tissue = fractions[0], fractions.sum(axis=0)
    for _ in range(_STEPS):
        gap = own - scan.seen(flow * inside * (of_gray * gray + of_white * (tissue - gray)))
        gray = gray + 1.5 * inside * scan.seen(gap) / (flow * (of_gray - of_white))
        gray = gray - inside * domain.average(
            gray.clip(0, tissue) - fractions[0], inside, _FLOW_FWHM
        )
        gray = gray.clip(0, tissue)
    return np.array([gray, tissue - gray], np.float32)


def with_lesions_labelled(
    labels: sparse.csr_array,
    is_fluid: np.ndarray,
    fractions: np.ndarray,
    mending: Mending,
    spacing: np.ndarray,
) -> sparse.csr_array:
    """(voxels, labels), with each lesion's mended tissue in the nearest region of its kind.

    `is_fluid` marks the labels that are no tissue. `fractions` (2, z, y, x) are the mended ones.
    """
    shape, is_changed = mending.gained.shape, (mending.guessed | (mending.gained > 0)).ravel()
    voxels, rows = (
        np.flatnonzero(is_changed),
        np.repeat(np.arange(len(is_changed)), np.diff(labels.indptr)),
    )
    is_main = (labels.data > 0.5) & ~is_fluid[labels.indices]
    main = np.full(len(is_changed), -1)
    main[rows[is_main]] = labels.indices[is_main]
    has_region = (main >= 0).reshape(shape)
    is_split = ((labels @ (~is_fluid).astype(np.float32)) > 0.5).reshape(shape) & ~has_region

    room = np.clip(1 - fractions.sum(axis=0), 0, 1).ravel()
    kept = np.minimum(room / np.maximum(labels @ is_fluid.astype(np.float32), 1e-6), 1)
    found = labels.copy()
    found.data *= np.where(is_changed[rows], kept[rows] * is_fluid[labels.indices], 1)
    for given, fraction in zip(mending.given, fractions, strict=True):
        # An atlas may know a region where the anatomy knew no tissue.
        is_source = ((given > 0.6) & ~is_split) | (
            (mending.gained > 0.5) & (fraction > 0.6) & has_region
        )
        if is_source.any():
            nearest = ndimage.distance_transform_edt(~is_source, spacing, return_indices=True)[1]
            own = main[np.ravel_multi_index(tuple(nearest.reshape(3, -1)[:, voxels]), shape)]
            at = voxels[own >= 0]
            found += sparse.csr_array(
                (fraction.ravel()[at], (at, own[own >= 0])), shape=labels.shape
            )
    found.eliminate_zeros()
    return found
