"""Empirical Bayes: each TAC is drawn towards its kind by as much as its noise warrants.

One TAC for all of the white matter, or for a whole layer around the brain, is wrong in places:
the pons may be twice as bright, and the skull lies at any depth. The regions beside it would pay.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from napari_slmm.core.progress import checkpoint
from napari_slmm.core.regions import GRAY, OTHER, WHITE, Compartments, RegionalFit
from napari_slmm.pvc.areas import gathered, rows_of
from napari_slmm.pvc.design import View

FREE = 0
_ZONES = 3
_LESIONS = 4
# In mL: the smallest lesion whose zones may differ from region to region, and the least of one.
_UNEVEN_LESION = 5.0
_UNEVEN_COMPARTMENT = 0.5
# In mL: the GTM, which has no prior, resolves a part of a region of five times the PSF's volume.
_OWN_PART = 1.0
# Student's degrees of freedom, by which a region that truly stands out keeps its value.
_TAILS = 4
_ROUNDS = 6
# Lesions are few and noisy, and the likeliest variance among them is often far too small. Theirs is
# taken this many times as large, since the one that stands out is what a study looks for.
_LOOSER = 2.5
# What the model misses around a large lesion does not average out over its surface, and would make
# zones that are thinner than the PSF ring. So a step between two costs this fraction of the
# smaller.
_STEP_COST = 0.025


@dataclass(frozen=True, eq=False)
class Effects:
    """`loadings` (Q, P) marks the compartments of each effect. Those of one `group` vary alike.

    Effects of the group `FREE` have the SD `freedom`, in multiples of the brain's TAC, which
    matters only where the scan hardly sees them.
    """

    loadings: np.ndarray
    group: np.ndarray
    freedom: float
    loose: int | None = None
    """The group of the lesions' own effects."""

    @classmethod
    def nested(cls, compartments: Compartments, voxel_ml: float) -> "Effects":
        """Tissue, plus region, plus what lesions have in common, plus each one's own."""
        tissue, zone, lesion = compartments.tissue, compartments.zone, compartments.lesion
        is_brain = tissue < OTHER
        is_inside = zone < 0
        millilitres = compartments.sizes * voxel_ml
        is_large = np.bincount(lesion, millilitres * is_inside)[lesion] > _UNEVEN_LESION
        groups = [
            (
                np.where(tissue != OTHER, -1 - tissue, compartments.region),
                np.ones(len(compartments), bool),
            ),
            *((compartments.region, tissue == kind) for kind in (GRAY, WHITE)),
            (zone, is_brain & (zone != 0)),
            (lesion, is_brain & is_inside),
            (lesion, ~is_brain & is_inside),
            *((lesion, is_brain & (zone == one)) for one in set(zone.tolist()) - {-1, 0}),
            (
                np.arange(len(compartments)),
                is_brain & is_large & (millilitres > _UNEVEN_COMPARTMENT),
            ),
        ]
        blocks = [(key[:, None] == np.unique(key[own])) & own[:, None] for key, own in groups]
        # Each zone steps on from the next one out.
        blocks[_ZONES] = np.cumsum(blocks[_ZONES], axis=1, dtype=bool)
        sizes = [block.shape[1] for block in blocks]
        return cls(np.hstack(blocks), np.repeat(np.arange(len(blocks)), sizes), 1.0, _LESIONS)

    @classmethod
    def flat(cls, compartments: Compartments, voxel_ml: float, *, has_zones: bool) -> "Effects":
        """The geometric transfer matrix's: a free TAC for each region, and what lesions add to it.

        A lesion adds one TAC to each large part of a region, and another to all the small ones.
        With `has_zones`, it adds one to each of its zones instead.
        """
        region, lesion, zone = compartments.region, compartments.lesion, compartments.zone
        is_added = (zone != 0 if has_zones else zone < 0) & (compartments.tissue != OTHER)
        part = np.unique(np.column_stack([lesion * is_added, region]), axis=0, return_inverse=True)[
            1
        ]
        sizes = np.bincount(part, compartments.sizes)[part]
        is_most = sizes > np.bincount(region, compartments.sizes)[region] / 2
        is_own = is_most | (sizes * voxel_ml > _OWN_PART)
        added = np.column_stack([lesion, zone if has_zones else np.where(is_own, region, -1)])
        key = np.unique(added, axis=0, return_inverse=True)[1]
        loadings = np.hstack(
            [
                region[:, None] == np.unique(region),
                (key[:, None] == np.unique(key[is_added])) & is_added[:, None],
            ]
        )
        return cls(loadings, np.full(loadings.shape[1], FREE), 100.0)


def roughness(compartments: Compartments, loadings: np.ndarray, voxel_ml: float) -> np.ndarray:
    """(P, P), in the units of D'D: the cost of the steps between the zones of large lesions."""
    sizes = compartments.sizes * (compartments.tissue < OTHER)
    steps = [np.zeros(loadings.shape[1])]
    is_added = ~loadings[compartments.zone == 0].any(axis=0)
    within = np.bincount(compartments.lesion, sizes * (compartments.zone < 0)) * voxel_ml
    for lesion in np.flatnonzero(within > _UNEVEN_LESION):
        own = np.flatnonzero((compartments.lesion == lesion) & (sizes > 0))
        amounts = sizes[own] * (
            compartments.zone[own] == np.unique(compartments.zone[own])[:, None]
        )
        totals = amounts.sum(axis=1, keepdims=True)
        means = amounts @ loadings[own] * is_added / totals
        steps += list(np.diff(means, axis=0) * np.sqrt(np.minimum(totals[1:], totals[:-1])))
    return _STEP_COST * np.transpose(steps) @ np.array(steps)


def inverse(precision: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix."""
    checkpoint()
    factor, failed = lapack.dpotrf(precision, lower=True)
    if failed:
        return np.linalg.pinv(precision, hermitian=True)
    lower = lapack.dpotri(factor, lower=True)[0]
    # Above the diagonal it is zero.
    whole = lower + lower.T
    np.fill_diagonal(whole, np.diag(lower))
    return whole


def posterior(
    gram: np.ndarray, sums: np.ndarray, model: Effects, guess: float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The effects (P, n) and their covariance, from D'WD and n columns of D'Wy over the noise.

    Each group's variance is the one that makes the scan most likely (MacKay's update), with `guess`
    counted as one more effect of that SD. `level` is the length of the brain's TAC.
    """
    group = model.group
    spread, stretch = np.full(group.max() + 1, guess**2), np.ones(len(group))
    for left in reversed(range(_ROUNDS if group.any() else 1)):
        prior = np.where(group == FREE, (level * model.freedom) ** 2, spread[group] * stretch)
        if not left:
            prior[group == model.loose] *= _LOOSER
        covariance = inverse(gram + np.diag(1 / prior))
        effects, variance = covariance @ sums, np.diag(covariance)
        squares = np.mean(effects**2, axis=1)
        known = np.bincount(group, 1 - variance / prior)
        spread = (np.bincount(group, squares / stretch) + guess**2) / (known + 1)
        stretch = (_TAILS + (squares + variance) / spread[group]) / (_TAILS + 1)
    return effects, covariance


# A cube's side in mm, and the mL of a region that it must hold to get a TAC.
_SIDE = 35.0
_LEAST_ML = 2.0


@dataclass(frozen=True, eq=False)
class Cells:
    """The `whole` compartments, and the `parts` of them, with their `parents` and `effects`."""

    whole: Compartments
    parts: Compartments
    parents: np.ndarray
    effects: Effects

    @classmethod
    def of(cls, compartments: Compartments, effects: Effects, view: View) -> "Cells":
        """Each cube of an unlabelled region gets an effect, in one group for each tissue."""
        domain, fractions = view.domain, compartments.fractions
        sides = zip(domain.mask.shape, domain.spacing, strict=True)
        along = [(np.arange(size) * step // _SIDE).astype(int) for size, step in sides]
        cubes = np.ravel_multi_index(np.ix_(*along), [axis[-1] + 1 for axis in along]).ravel()
        entries = np.flatnonzero((compartments.label == 0)[fractions.indices])
        voxels = rows_of(fractions)
        keys = (
            compartments.region[fractions.indices[entries]] * (cubes.max() + 1)
            + cubes[voxels[entries]]
        )
        fitted = fractions.data[entries] * (
            domain.unpack(view.weights).ravel()[voxels[entries]] > 0
        )
        is_kept = np.bincount(keys, fitted) * view.voxel_ml >= _LEAST_ML
        count = int(is_kept.sum())
        if not count:
            return cls(compartments, compartments, np.arange(len(compartments)), effects)
        key = fractions.indices * np.int64(count + 1)
        key[entries] += (np.cumsum(is_kept) * is_kept)[keys]
        found, placed = gathered(voxels, key, fractions.data, fractions.shape[0])
        parents, cell = np.divmod(found, count + 1)
        tissue = np.zeros(count + 1, int)
        tissue[cell] = compartments.tissue[parents]
        finer = replace(
            effects,
            loadings=np.hstack([effects.loadings[parents], cell[:, None] == 1 + np.arange(count)]),
            group=np.append(effects.group, effects.group.max() + 1 + tissue[1:]),
        )
        return cls(compartments, compartments.split(placed, parents), parents, finer)

    def joined(self, fit: RegionalFit) -> RegionalFit:
        """A fit of the parts as one of whole compartments, each the mean of its visible part."""
        seen = self.parts.sizes * fit.seen
        weights = seen + 1e-9
        weights /= np.bincount(self.parents, weights)[self.parents]
        shape = (len(self.whole), len(self.parts))
        mean = sparse.csr_array((weights, (self.parents, np.arange(shape[1]))), shape=shape)
        in_all = np.bincount(self.parents, seen, shape[0]) / np.maximum(self.whole.sizes, 1e-9)
        loadings = (mean @ fit.loadings).astype(np.float32)
        return replace(fit, compartments=self.whole, loadings=loadings, seen=in_all)
