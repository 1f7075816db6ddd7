"""Finding where an MRI lies on a PET image of the same head, and whether the two then match.

All heads have much the same outline, so only the detail within the brain counts. The MRI's mirror
image is the control: it is a brain of the same size and contrast, with other folds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_slmm.core.errors import InputError
from napari_slmm.core.grid import FWHM_PER_SIGMA, Grid, coarsened, enlarged, resample
from napari_slmm.core.motion import mean_displacement, rigid_matrix
from napari_slmm.core.progress import checkpoint, report
from napari_slmm.core.volume import Volume
from napari_slmm.kernels.domain import Domain
from napari_slmm.preparation import itk
from napari_slmm.preparation.displacement import Turns
from napari_slmm.preparation.mri.fitting import Detail
from napari_slmm.preparation.noise import sample

# No rotation is more than about 18 degrees from one of this many.
_N_TURNS = 1500
_N_POINTS = 1000
_N_KINDS = 20
_N_CLIMBING = 200
_N_STEPS = 80
# In mm for an adult, and in radians: how far the middle is moved, and poses that count as one.
_SHIFT = 14.0
_SAME_TURN = 0.6
Image = tuple[np.ndarray, Grid]
"""Coarse, smooth, and from 0 to 1."""


def likely_poses(pet: Image, mri: Image, size: float, count: int) -> list[np.ndarray]:
    """Matrices from the PET's millimetres to the MRI's, by how well the MRI explains it.

    All turns are tried. The best few hundred then climb by chance steps, since a pose that is a
    little off may score no better than one that is upside down.
    """
    depth = _depth(mri)
    (middle, radius) = _ball(_depth(pet), pet[1])
    own_middle = _ball(depth, mri[1])[0]
    rng = np.random.default_rng(0)
    places = apply_affine(pet[1].affine, np.argwhere(np.ones(pet[1].shape, bool))) - middle
    near = np.flatnonzero(np.linalg.norm(places, axis=1) < max(1.5 * radius, 100 * size))
    chosen = rng.permutation(near)[:_N_POINTS]
    kinds = _kinds(mri, depth, size)
    explained = partial(_explained_in_poses, places[chosen], pet[0].ravel()[chosen], kinds)

    turns = _even_turns()
    shifts = own_middle + _SHIFT * size * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    tried = np.array([explained(turns, shift) for shift in shifts])
    kept = np.argsort(-tried.max(axis=0))[:_N_CLIMBING]
    turns = turns[kept]
    shifts = shifts[tried.argmax(axis=0)[kept]]
    scores = tried.max(axis=0)[kept]
    for step in np.geomspace(1, 0.2, _N_STEPS):
        turn, shift = rng.normal(0, step, (2, len(kept), 3))
        turned, moved = Rotation.from_rotvec(0.2 * turn) * turns, shifts + _SHIFT / 2 * size * shift
        found = explained(turned, moved)
        is_better = (found > scores)[:, None]
        turns = Rotation.from_quat(np.where(is_better, turned.as_quat(), turns.as_quat()))
        shifts = np.where(is_better, moved, shifts)
        scores = np.maximum(found, scores)
    poses = []
    for _ in range(count):
        matrix = turns[best := int(scores.argmax())].as_matrix()
        poses.append(from_matvec(matrix, shifts[best] - matrix @ middle))
        scores[(turns * turns[best].inv()).magnitude() < _SAME_TURN] = -1
    return poses


def _kinds(mri: Image, depth: np.ndarray, size: float) -> Image:
    """By brightness and by depth, since the scalp is as bright as the brain. It has a margin."""
    brightness = np.minimum(mri[0] * 5, 4).astype(np.intp)
    shell = np.digitize(depth[3:-3, 3:-3, 3:-3], size * np.array([10, 18, 28]))
    return np.pad(4 * brightness + shell, 1), mri[1]


def _explained_in_poses(
    places: np.ndarray, values: np.ndarray, mri: Image, turns: Rotation, shifts: np.ndarray
) -> np.ndarray:
    """For each pose, the sum of squares of the PET's `values` between the MRI's kinds of voxel."""
    checkpoint()
    levels = mri[0]
    to_index, count = np.linalg.inv(mri[1].affine), len(turns)
    turned = places.astype(np.float32) @ (to_index[:3, :3] @ turns.as_matrix()).mT.astype(
        np.float32
    )
    at = (turned + (apply_affine(to_index, shifts)[..., None, :] + 1.5).astype(np.float32)).astype(
        np.intp
    )
    found = levels.ravel()[
        np.ravel_multi_index(tuple(np.moveaxis(at, 2, 0)), levels.shape, mode="clip")
    ]
    bins = (found + _N_KINDS * np.arange(count)[:, None]).ravel()
    sums, counts = (
        np.bincount(bins, weights, count * _N_KINDS)
        for weights in (np.tile(values - values.mean(), count), None)
    )
    return (sums**2 / np.maximum(counts, 1)).reshape(count, -1).sum(axis=1)


def _ball(depth: np.ndarray, grid: Grid) -> tuple[np.ndarray, float]:
    """The middle and radius of the largest ball within the head, which no neck or pose sways."""
    deepest = np.argwhere(depth >= 0.8 * depth.max()).mean(axis=0) - 3
    return apply_affine(grid.affine, deepest), float(depth.max())


def _depth(image: Image) -> np.ndarray:
    """In mm below the head's surface, with a margin of three voxels."""
    head = ndimage.binary_closing(np.pad(image[0] > 0.2, 3), iterations=2)
    return ndimage.distance_transform_edt(ndimage.binary_fill_holes(head), image[1].voxel_size)


def _even_turns() -> Rotation:
    """Alexa's super-Fibonacci spiral through the quaternions."""
    steps = np.arange(_N_TURNS) + 0.5
    inner, outer = np.sqrt([steps / _N_TURNS, 1 - steps / _N_TURNS])
    first, second = 2 * np.pi * steps / np.sqrt(2), 2 * np.pi * steps / 1.533751168755204
    parts = [
        inner * np.sin(first),
        inner * np.cos(first),
        outer * np.sin(second),
        outer * np.cos(second),
    ]
    return Rotation.from_quat(np.column_stack(parts))


# For each level, in mm: the voxel size, and the first and last step. Then how many starts go on.
_LEVELS = ((8.0, 6.0, 0.5, 3), (4.0, 2.0, 0.1, 1), (2.0, 0.8, 0.02, 1))
# Heads differ most in how far they nod, and images in how much neck they take in.
_NODS = np.radians([0, -22, 22])
_HEIGHTS = (0.0, -25.0, 25.0)
# By the voxel size in mm.
_MOST_SAMPLES = {8.0: 4000, 4.0: 20_000, 2.0: 120_000}
_N_SEARCHED = 8
# The dark around the head counts too, or a pose could put any part of the MRI there unpunished.
_AROUND_MM = 30
# In mm: the depths between which an MRI comes to its full brightness, and the PET's smoothing.
_DIMMED_MM = (8, 22)
_LEAST_SMOOTHING = 5.0


# Of the upper quartile of the head's uptake: where the head ends, and what counts as a hot focus.
_EDGE = 0.25
_CEILING = 1.8


@dataclass(frozen=True, eq=False)
class Target:
    """The `image` that an MRI is registered to, with masks of its `head` and of its hot `foci`."""

    image: Volume
    head: np.ndarray
    foci: np.ndarray

    @classmethod
    def of(cls, pet: Volume) -> "Target":
        """Foci can be many times as hot as the brain, which would pass for their background."""
        values = np.nan_to_num(pet.data, posinf=0, neginf=0).astype(np.float32)
        smooth = ndimage.gaussian_filter(values, 0.7)
        some = sample(smooth.ravel("K"))
        some = some[some > 0]
        if not some.size:
            raise InputError(f"'{pet.name}' holds no activity.")
        usual = np.median(some[some >= min(some.mean(), some.max())])
        for _ in range(4):
            usual = np.quantile(some[some > _EDGE * usual], 0.75)
        capped = replace(pet, data=np.minimum(values, np.float32(_CEILING * usual)))
        return cls(capped, smooth > _EDGE * usual, smooth > _CEILING * usual)

    @cached_property
    def size(self) -> float:
        """Of the head, with an adult's at 1."""
        return min(float(np.cbrt(self.head.sum() * self.image.grid.voxel_ml / 1200)), 1.0)

    @cached_property
    def centre(self) -> np.ndarray:
        return apply_affine(self.image.affine, np.argwhere(self.head).mean(axis=0))

    def compared(self, block: float) -> np.ndarray:
        """In blocks of so many mm: the head and the dark around it, without the foci."""
        (head, grid), (foci, _) = (
            coarsened(one, self.image.grid, block) for one in (self.head, self.foci)
        )
        distance = ndimage.distance_transform_edt(head <= 0.5, grid.voxel_size)
        return (distance < _AROUND_MM * self.size) & ~ndimage.binary_dilation(foci > 0.5)


def find_pose(mri: Volume, target: Target) -> tuple[np.ndarray, float]:
    """The rigid matrix from the MRI's millimetres to the PET's, and their mutual information."""
    rough = np.linalg.inv(rough_pose(mri, target))
    mri = _dimmed_outside(mri, target.size)
    matrix, information = _refined(mri, target, [rough], _LEVELS[-1:])
    # A descent that has come far has often run out of step on the way.
    points = target.centre + 60 * target.size * np.eye(3)
    if mean_displacement(matrix @ rough, points) > 0.7 * target.size:
        return _refined(mri, target, [np.linalg.inv(matrix)], _LEVELS[-1:])
    return matrix, information


def rough_pose(mri: Volume, target: Target) -> np.ndarray:
    """That matrix to within a millimetre or two.

    The search sets out from the headers, from upright poses that bring the middles of the heads
    together, and from the best of all turns.
    """
    for image in (mri, target.image):
        if min(image.grid.shape) < 6:
            raise InputError(f"'{image.name}' has too few slices to be registered.")
    size, centre = target.size, target.centre
    mri = _in_blocks(mri, 2 * size)
    offset = _middle(mri, size) - centre
    poses = [np.eye(4)] + [
        rigid_matrix(np.array([*(offset + np.array([0, 0, height * size])), nod, 0, 0]), centre)
        for nod in _NODS
        for height in _HEIGHTS
    ]
    coarse = _simplified(target.image, 6 * size, 10 * size), _simplified(mri, 4 * size, 4 * size)
    poses += likely_poses(*coarse, size, _N_SEARCHED)
    return _refined(_dimmed_outside(mri, size), target, poses, _LEVELS[:-1])[0]


def mirrored_pose(mri: Volume, target: Target) -> np.ndarray:
    """The matrix that fits a registered MRI to the PET once its left and right are swapped."""
    mirrors = [
        from_matvec(np.diag(signs), target.centre * (1 - signs)) for signs in 1 - 2 * np.eye(3)
    ]
    levels = ((8.0, 6.0, 0.5, 1), _LEVELS[1])
    return _refined(_dimmed_outside(mri, target.size), target, mirrors, levels)[0]


def _in_blocks(image: Volume, size: float) -> Volume:
    values, grid = coarsened(np.nan_to_num(image.data, posinf=0, neginf=0), image.grid, size)
    return Volume(values, grid.affine, image.name)


def _dimmed_outside(mri: Volume, size: float) -> Volume:
    """Scalp and muscle are as bright as the brain, which differs from them by its depth."""
    mri = _in_blocks(mri, 2 * size)
    values, coarse = _simplified(mri, 4 * size, 4 * size)
    # Slices may cut the skull open, and a head goes on beyond them.
    head = ndimage.binary_closing(np.pad(values > 0.15, 3, "edge"), iterations=2)[3:-3, 3:-3, 3:-3]
    axial = int(np.abs(coarse.affine[2, :3] / coarse.voxel_size).argmax())
    head = ndimage.binary_fill_holes(
        head, np.expand_dims(ndimage.generate_binary_structure(2, 1), axial)
    )
    depth = ndimage.distance_transform_edt(head, coarse.voxel_size) / size
    brightness = np.interp(depth, _DIMMED_MM, (0.5, 1)).astype(np.float32)
    return replace(mri, data=mri.data * enlarged(brightness, coarse, mri.grid))


def _refined(
    mri: Volume, target: Target, poses: list[np.ndarray], levels: Sequence[tuple]
) -> tuple[np.ndarray, float]:
    size, centre = target.size, target.centre
    for level, (block, first, last, kept) in enumerate(levels):
        values, grid = _simplified(target.image, block * size, max(block, _LEAST_SMOOTHING) * size)
        fixed, mask = itk.to_itk(values, grid), target.compared(block * size)
        moving, own = _simplified(mri, block * size, block * size)
        tried = []
        for done, pose in enumerate(poses):
            report("Registering the MRI", (level + done / len(poses)) / len(levels))
            # The image is put in the pose, since Euler's angles lock at a quarter turn.
            placed = itk.to_itk(moving, Grid(own.shape, np.linalg.inv(pose) @ own.affine))
            transform = itk.rigid(np.eye(4), centre)
            method = itk.new_registration(
                transform, first * size, last * size, 100, 0.85 if block < 8 else 0.6
            )
            itk.use_mutual_information(
                method, itk.to_itk(mask.astype(np.uint8), grid), _MOST_SAMPLES[block]
            )
            metric = itk.run(method, fixed, placed)
            # A sliver of overlap can share much information by chance.
            covered = method.GetMetricNumberOfValidPoints() / min(mask.sum(), _MOST_SAMPLES[block])
            if np.isfinite(metric):
                tried.append((metric * min(covered / 0.7, 1), pose @ itk.matrix_of(transform)))
        if not tried:
            raise InputError(f"'{mri.name}' could not be brought to overlap '{target.image.name}'.")
        tried.sort(key=lambda one: one[0])
        poses = _distinct([pose for _, pose in tried], centre, 10 * size)[:kept]
    return np.linalg.inv(poses[0]), -float(tried[0][0])


def _distinct(poses: list[np.ndarray], centre: np.ndarray, distance: float) -> list[np.ndarray]:
    points, kept = centre + 6 * distance * np.eye(3), poses[:1]
    for pose in poses:
        if all(mean_displacement(np.linalg.inv(one) @ pose, points) > distance for one in kept):
            kept.append(pose)
    return kept


def _simplified(image: Volume, block: float, fwhm: float) -> tuple[np.ndarray, Grid]:
    values, grid = coarsened(np.nan_to_num(image.data, posinf=0, neginf=0), image.grid, block)
    values = ndimage.gaussian_filter(values, fwhm / FWHM_PER_SIGMA / grid.voxel_size)
    if not values.max() > 0 or not np.ptp(values):
        raise InputError(f"'{image.name}' is blank, so it cannot be registered.")
    top = np.quantile(values[values > values.mean()], 0.995)
    return np.clip(values / np.float32(top), 0, 1), grid


def _middle(image: Volume, size: float) -> np.ndarray:
    """Of the uppermost 140 mm of the head, so that neck and shoulders do not count."""
    values, grid = coarsened(np.nan_to_num(image.data, posinf=0, neginf=0), image.grid, 6 * size)
    points = apply_affine(grid.affine, np.argwhere(values >= values.mean()))
    return points[points[:, 2] > np.quantile(points[:, 2], 0.995) - 140 * size].mean(axis=0)


# Fractions of the detail: no other person's MRI explains the first, and no mirror image the second.
_OWN = 0.62
_SURELY_OWN = 0.78
# The right way round, an MRI leaves less than the first fraction of what its mirror image leaves.
# Where noise, foci or thick slices leave most of the detail unexplained, it still explains the
# second times as much: 1.16 or more on real T1s, against 0.95 to 1.06 for another person's.
_LEAVES = 0.85
_EXPLAINS = 1.1
_HOT = 1.4
_BRIGHT = 0.4
_N_LEVELS = 6
_WIDTHS = (4.0, 6.0, 9.0)
_DEPTH_MM = 12.0


@dataclass(frozen=True)
class Match:
    """The fractions of the PET's detail that the MRI explains, and its mirror image if tried."""

    explained: float
    mirrored: float | None = None

    @property
    def is_swapped(self) -> bool:
        return self.mirrored is not None and _is_clearly_more(self.mirrored, self.explained)

    @property
    def is_poor(self) -> bool:
        is_better = self.mirrored is None or _is_clearly_more(self.explained, self.mirrored)
        return self.explained < _OWN and not is_better


def _is_clearly_more(explained: float, other: float) -> bool:
    return 1 - explained < _LEAVES * (1 - other) or explained > _EXPLAINS * other


def judge(mri: Volume, target: Target, half: np.ndarray | None) -> Match | None:
    """`half` is the part of the PET image from every other frame. None if too little is in view."""
    pet, size = target.image, target.size
    # The head's outline is alike in a mirror, so the dim fringe that the search uses is left out.
    usual = np.quantile(sample(pet.data[target.head]), 0.75)
    head = ndimage.gaussian_filter(pet.data, 0.7) > _BRIGHT * usual
    image, grid = coarsened(pet.grid.to_stack(pet.data).T, pet.grid.canonical, 2.5 * size)
    filled = coarsened(pet.grid.to_stack(head).T, pet.grid.canonical, 2.5 * size)[0].T > 0.5
    filled = np.array([ndimage.binary_fill_holes(plane) for plane in filled])
    values, own = coarsened(np.nan_to_num(mri.data, posinf=0, neginf=0), mri.grid, 2 * size)
    filled &= resample(np.ones(own.shape, bool), own, grid, order=0).T
    # Lengths are those of an adult's head.
    domain = Domain(filled, grid.stack_spacing / size).widened(4.0)
    usable = domain.blur(domain.pack(filled), _DEPTH_MM) > 0.97
    if usable.sum() < 500:
        return None
    # A nucleus that the tracer singles out shows in no MRI.
    packed = domain.pack(np.nan_to_num(image.T))
    smooth = domain.blur(packed, 8.0)
    is_hot = smooth > _HOT * np.median(smooth[usable])
    usable &= domain.blur(is_hot.astype(np.float32), _DEPTH_MM) < 0.1
    if usable.sum() < 250:
        return None
    detail, signal = Detail(domain, packed, usable), 1.0
    if half is not None:
        part = coarsened(pet.grid.to_stack(half).T, pet.grid.canonical, 2.5 * size)[0]
        signal = detail.signal_fraction(domain.pack(part.T))

    def explained(matrix: np.ndarray) -> float:
        placed = resample(values, replace(own, affine=matrix @ own.affine), grid)
        return min(_explained(domain.pack(placed.T), domain, detail, grid) / signal, 1.0)

    found = explained(np.eye(4))
    if found >= _SURELY_OWN:
        return Match(found)
    return Match(found, explained(mirrored_pose(mri, target)))


def _explained(mri: np.ndarray, domain: Domain, detail: Detail, grid: Grid) -> float:
    """By any function of the MRI's brightness, at the best blur, and a little moved if need be."""
    knots = np.unique(np.quantile(mri[detail.voxels], np.linspace(0.01, 0.99, _N_LEVELS)))
    rows = np.array([np.interp(mri, knots, one) for one in np.eye(len(knots))], np.float32)
    fits = [(*detail.fit(blurred), blurred) for blurred in (domain.blur(rows, w) for w in _WIDTHS)]
    terms, _, blurred = min(fits, key=lambda fit: fit[1])
    points = apply_affine(grid.affine, domain.indices(detail.voxels)[:, ::-1])
    turns = Turns(domain, detail.voxels, points - points.mean(axis=0), grid)
    moves = turns.slopes(detail.of_all(terms.astype(np.float32) @ blurred))
    return 1 - detail.fit(blurred, moves)[1]
