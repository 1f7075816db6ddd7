"""From the scans' values in MNI space to the group's maps and clusters."""

from collections import Counter
from collections.abc import Iterator, Mapping
from math import comb

import numpy as np
from nibabel.affines import apply_affine

from napari_slmm.core.progress import checkpoint, report
from napari_slmm.group.analysis import Group
from napari_slmm.group.clusters import FAMILY_WISE_ERROR, VoxelTest, compare_voxels
from napari_slmm.group.contrast import Contrast
from napari_slmm.group.maps import CLUSTER_COLUMNS, GroupMaps
from napari_slmm.group.members import UNKNOWN, Member
from napari_slmm.group.norms import FEWEST_CONTROLS, design_row
from napari_slmm.group.regression import Regression
from napari_slmm.group.template_space import GRID, ScanInMni, template_brain
from napari_slmm.quantification.rows import Row

# Of a cluster: a region with less is not named.
_LEAST_NAMED = 0.03
_MOST_UNTESTED = 0.05
# So many voxels at a time keep the regression's arrays to some tens of MB.
_BLOCK = 20_000


def maps_of(group: Group, scans: Mapping[str, ScanInMni], warnings: list[str]) -> GroupMaps:
    """`scans` are by their names, and as they lie: none is mirrored."""
    people = {
        name: [one for one in members if one.scan in scans]
        for name, members in group.people.items()
    }
    placed = {
        one: scans[one.scan].mirrored() if one.is_mirrored else scans[one.scan]
        for members in people.values()
        for one in members
    }
    overlap = np.count_nonzero([one.lesion for one in placed.values()], axis=0).astype(np.int32)
    tests = dict(_tests(group, placed, warnings)) if group.options.voxelwise else {}
    return GroupMaps(
        {
            name: _mean([placed[one].values for one in own])
            for name, own in people.items()
            if own and name != UNKNOWN
        },
        overlap if overlap.any() else None,
        _z_scores(group, scans),
        tests,
        tuple(row for name, test in tests.items() for row in _clusters(group, name, test, placed)),
    )


def _mean(maps: list[np.ndarray]) -> np.ndarray:
    """Where at least half of them have a value."""
    count = sum(np.isfinite(one).astype(np.int32) for one in maps)
    total = sum(np.nan_to_num(one).astype(float) for one in maps)
    return np.where(2 * count >= len(maps), total / np.maximum(count, 1), np.nan).astype(np.float32)


def _z_scores(group: Group, scans: Mapping[str, ScanInMni]) -> dict[str, np.ndarray]:
    """Of all but the controls, each voxel against the controls' on the same side."""
    scored = [one for one in group.members if one.z_scores and one.scan in scans]
    controls = [one for one in scored if one.is_control and one.stands]
    others = [one for one in scored if not one.is_control]
    if len(controls) < FEWEST_CONTROLS:
        return {}
    report("Mapping the z scores")
    brain = template_brain()
    rows = {one: design_row(group.norms.covariates, one.given) for one in scored}
    design = np.array([rows[one] for one in controls])
    found = np.zeros((len(others), len(brain.tissue)), np.float32)
    for first in range(0, len(brain.tissue) if others else 0, _BLOCK):
        block = slice(first, first + _BLOCK)
        values = np.array([scans[one.scan].values[block] for one in controls], float)
        # The controls' spread holds their noise, and neighbours are too alike to lend any.
        nothing = np.zeros(values.shape[1])
        fit = Regression.of(values, np.zeros_like(values), design, nothing > 0)
        for scores, one in zip(found, others, strict=True):
            scores[block] = fit.z_scores(scans[one.scan].values[block], nothing, rows[one])
        checkpoint()
    return {
        one.scan: brain.mirrored(scores) if one.is_mirrored else scores
        for one, scores in zip(others, found, strict=True)
    }


def _tests(
    group: Group, placed: Mapping[Member, ScanInMni], warnings: list[str]
) -> Iterator[tuple[str, VoxelTest]]:
    contrasts = {}
    for name, whole in group.contrasts.items():
        contrast = whole.among(np.array([one in placed for one in whole.members], bool))
        if cause := _why_untested(contrast, len(group.contrasts)):
            warnings.append(f"There is no voxelwise test of '{name}': {cause}.")
        else:
            contrasts[name] = contrast
    if not group.contrasts:
        warnings.append("There is no voxelwise test: everybody is a control, or in no group.")
    for name, contrast in contrasts.items():
        values = np.array([placed[one].values for one in contrast.members])
        test = compare_voxels(values, contrast, group.options.permutations, len(contrasts))
        if (untested := 1 - test.is_tested.mean()) > _MOST_UNTESTED:
            warnings.append(
                f"{untested:.0%} of the brain was not tested for '{name}', since too few scans "
                "have a value there. Look at the mean maps, and at the scans' fields of view."
            )
        yield name, test


def _why_untested(contrast: Contrast, n_comparisons: int) -> str | None:
    count, own = len(contrast.members), int(contrast.is_own.sum())
    # With groups of one size, the relabelling that swaps them is as extreme as the true one.
    least_p = n_comparisons * (1 + (2 * own == count)) / comb(count, own)
    if min(own, count - own) < 2 or least_p >= FAMILY_WISE_ERROR:
        return f"{own} against {count - own} people are too few for any cluster to be significant"
    if contrast.is_confounded or count < contrast.covariates.shape[1] + 4:
        return "the covariates leave nothing to test"
    return None


def _clusters(
    group: Group, name: str, test: VoxelTest, placed: Mapping[Member, ScanInMni]
) -> Iterator[Row]:
    places = apply_affine(GRID.affine, np.argwhere(template_brain().mask))
    for number in range(1, test.clusters.max() + 1):
        voxels = np.flatnonzero(test.clusters == number)
        peak = voxels[np.abs(test.t[voxels]).argmax()]
        cells = (
            *(name, number, "higher" if test.t[peak] > 0 else "lower"),
            *(len(voxels) * GRID.voxel_ml, float(test.p[peak]), float(test.t[peak])),
            *places[peak].tolist(),
            float(test.difference[voxels].mean()),
            _regions_in(group, voxels, placed),
        )
        yield dict(zip(CLUSTER_COLUMNS, cells, strict=True))


def _regions_in(group: Group, voxels: np.ndarray, placed: Mapping[Member, ScanInMni]) -> str:
    """By everybody's own labels, with each one's share of these voxels."""
    counts: Counter[str] = Counter()
    brain = set(group.labels)
    for member, scan in placed.items():
        for label, count in zip(*np.unique(scan.labels[voxels], return_counts=True), strict=True):
            if label in brain and group.norms.has_atlas:
                counts[group.name_of(group.own_label(int(label), member))] += int(count)
    if not counts:
        tissues = np.array(["", "gray matter", "white matter"])[template_brain().tissue[voxels]]
        counts.update(tissues.tolist())
    shares = ((name, count / counts.total()) for name, count in counts.most_common())
    return "; ".join(
        f"{name} {share:.0%}"
        for at, (name, share) in enumerate(shares)
        if share >= _LEAST_NAMED or not at
    )
