"""Where two groups' maps differ: nilearn's permutation test of cluster mass."""

import warnings
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from scipy import linalg, ndimage

from napari_slmm.core.progress import report
from napari_slmm.group.contrast import Contrast
from napari_slmm.group.template_space import GRID, template_brain

CLUSTER_FORMING_P = 0.01
"""Two-sided. Permutation keeps the error rate at any level. At 0.001, eight against eight people
found 44 % of the affected cortex in benchmarks/voxelwise.py, and at this level 74 %.
"""
FAMILY_WISE_ERROR = 0.05
# A voxel is tested if this fraction of each group has a value there.
_LEAST_KNOWN = 0.8


@dataclass(frozen=True, eq=False)
class VoxelTest:
    """Each is (V,), over the template's brain.

    `p` is the family-wise p of each voxel's cluster, and `clusters` numbers from 1 those that are
    significant, the heaviest first. `difference` is the first group less the other.
    """

    t: np.ndarray
    difference: np.ndarray
    p: np.ndarray
    clusters: np.ndarray
    is_tested: np.ndarray


def compare_voxels(
    values: np.ndarray, contrast: Contrast, permutations: int, n_comparisons: int = 1
) -> VoxelTest:
    """`values` (n, V) are the members'. The error rate is shared among `n_comparisons`."""
    from nilearn.mass_univariate import permuted_ols

    is_known, is_own = np.isfinite(values), contrast.is_own
    is_tested = np.all([is_known[one].mean(axis=0) >= _LEAST_KNOWN for one in (is_own, ~is_own)], 0)
    # The reference region of a map that is painted by region is the same in everybody.
    is_tested[is_tested] = np.nanstd(values[:, is_tested], axis=0) > 1e-6 * np.nanmean(
        np.abs(values)
    )
    # The mean of all belongs to neither group, and so makes no difference where there is none.
    tested = values[:, is_tested]
    tested = np.where(is_known[:, is_tested], tested, np.nanmean(tested, axis=0)).astype(float)
    brain, covariates = template_brain(), _independent(contrast.covariates)
    with warnings.catch_warnings():
        # Of an image that nilearn itself makes of the clusters' sizes.
        warnings.filterwarnings("ignore", "Data array used to create a new image contains 64-bit")
        found = permuted_ols(
            is_own[:, None].astype(float),
            tested,
            covariates if covariates.size else None,
            n_perm=permutations,
            random_state=0,
            masker=_masker(brain.unpack(is_tested), permutations),
            threshold=CLUSTER_FORMING_P,
            output_type="dict",
        )

    def spread(of_tested: np.ndarray, rest: float = 0) -> np.ndarray:
        whole = np.full(len(is_tested), rest, np.float32)
        whole[is_tested] = of_tested
        return whole

    design = np.column_stack([is_own, np.ones(len(is_own)), covariates])
    t, mass = spread(found["t"][0]), spread(found["mass"][0])
    p = spread(np.minimum(n_comparisons * 10 ** -found["logp_max_mass"][0], 1), 1)
    clusters = _numbered(np.where((p < FAMILY_WISE_ERROR) & (mass > 0), np.sign(t) * mass, 0))
    return VoxelTest(t, spread(np.linalg.pinv(design)[0] @ tested), p, clusters, is_tested)


def _independent(covariates: np.ndarray) -> np.ndarray:
    """Columns that span the same beside a constant, none of which follows from the others."""
    if not covariates.size:
        return covariates
    return linalg.orth(covariates - covariates.mean(axis=0), 1e-9)


def _numbered(mass: np.ndarray) -> np.ndarray:
    """(V,), from each voxel's cluster's mass, with the sign of its t."""
    brain = template_brain()
    above, n_above = ndimage.label(brain.unpack(mass) > 0)
    below = ndimage.label(brain.unpack(mass) < 0)[0]
    parts = np.where(below > 0, below + n_above, above)[brain.mask]
    masses = np.zeros(parts.max() + 1)
    masses[parts] = np.abs(mass)
    numbers = np.zeros(len(masses), np.int32)
    numbers[1 + np.argsort(-masses[1:], kind="stable")] = np.arange(1, len(masses))
    return numbers[parts]


def _masker(mask: np.ndarray, permutations: int) -> Any:
    """It is asked for an image at each permutation, which is the only sign of progress."""
    from nibabel import Nifti1Image
    from nilearn.maskers import NiftiMasker

    # The test labels the whole image each time, so that is kept small.
    box = ndimage.find_objects(mask.view(np.uint8))[0]
    cropped, done = np.pad(mask[box], 1), count()

    class Reporting(NiftiMasker):
        def inverse_transform(self, rows: np.ndarray) -> Any:
            report("Permuting the groups", min(next(done) / permutations, 1))
            image = np.zeros((*cropped.shape, len(rows)))
            image[cropped] = rows.T
            return Nifti1Image(image, GRID.affine)

    return Reporting(Nifti1Image(cropped.astype(np.uint8), GRID.affine), reports=False).fit()
