"""The hot loops, in float32.

Maps are packed: an array (rows, N) holds only the N voxels of the mask. Each kernel does the
share `first:last` of the work. Sums are kept per chunk of voxels and added up in float64 by the
caller, so results do not depend on the number of threads. Inner loops run over slices from zero,
which is the form that LLVM vectorises.
"""

import numpy as np
from numba import njit


def _can_cache() -> bool:
    """Numba refuses if neither this folder nor the user's cache can be written to."""
    try:
        njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


CHUNK = 1024
OPTIONS = {
    "nogil": True,
    "cache": _can_cache(),
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp", "nnan"},
}
# Inlined, helpers need no reference counts on their slices, which threads would contend for.
HELPER = {**OPTIONS, "cache": False, "forceinline": True}
ZERO = np.float32(0)
ONE = np.float32(1)


def count_chunks(n_voxels: int) -> int:
    return -(-n_voxels // CHUNK)


@njit(**HELPER)
def fill(out: np.ndarray, value: float) -> None:
    for i in range(out.size):
        out[i] = value


@njit(**HELPER)
def scale(out: np.ndarray, weight: float, values: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = weight * values[i]


@njit(**HELPER)
def add(out: np.ndarray, weight: float, values: np.ndarray) -> None:
    for i in range(out.size):
        out[i] += weight * values[i]


@njit(**HELPER)
def add_rows(out: np.ndarray, weights: np.ndarray, rows: np.ndarray, low: int) -> None:
    """Out += weights @ rows[:, low:], four rows in a pass."""
    whole = weights.size // 4 * 4
    for j in range(0, whole, 4):
        a, b, c, d = rows[j, low:], rows[j + 1, low:], rows[j + 2, low:], rows[j + 3, low:]
        p, q, r, s = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for i in range(out.size):
            out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]
    for j in range(whole, weights.size):
        add(out, weights[j], rows[j, low:])


@njit(**HELPER)
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = ZERO
    for i in range(left.size):
        total += left[i] * right[i]
    return float(total)


@njit(**OPTIONS)
def _convolve(out: np.ndarray, values: np.ndarray, starts: np.ndarray, taps: np.ndarray) -> None:
    """Sum the copies of `values` that begin at `starts`, under symmetric taps, 3 pairs a pass."""
    reach = taps.size - 1
    centre = values[starts[reach] :]
    for k in range(1, max(reach, 1) + 1, 3):
        k1, k2, k3 = min(k, reach), min(k + 1, reach), min(k + 2, reach)
        a, b = values[starts[reach - k1] :], values[starts[reach + k1] :]
        c, d = values[starts[reach - k2] :], values[starts[reach + k2] :]
        e, f = values[starts[reach - k3] :], values[starts[reach + k3] :]
        p = taps[k1] if k <= reach else ZERO
        q = taps[k2] if k + 1 <= reach else ZERO
        r = taps[k3] if k + 2 <= reach else ZERO
        if k == 1:
            own = taps[0]
            for i in range(out.size):
                out[i] = own * centre[i] + p * (a[i] + b[i]) + q * (c[i] + d[i]) + r * (e[i] + f[i])
        else:
            for i in range(out.size):
                out[i] += p * (a[i] + b[i]) + q * (c[i] + d[i]) + r * (e[i] + f[i])


@njit(**OPTIONS)
def blur_planes(
    first: int,
    last: int,
    source: np.ndarray,
    out: np.ndarray,
    runs: np.ndarray,
    plane_runs: np.ndarray,
    mirrors: np.ndarray,
    z_index: np.ndarray,
    height: int,
    width: int,
    taps_z: np.ndarray,
    taps_y: np.ndarray,
    taps_x: np.ndarray,
) -> None:
    """Separable blur of the planes `first:last`, counted through all rows.

    A plane is unpacked, blurred along x and y, and kept in a ring that stays in cache until the
    blur along z has used it. `runs` holds (offset in plane, offset in row, length).
    """
    n_planes, size = plane_runs.size - 1, height * width
    reach_z, reach_y, reach_x = taps_z.size - 1, taps_y.size - 1, taps_x.size - 1
    depth = 2 * reach_z + 1
    ring = np.empty(depth * size, np.float32)
    starts = np.empty(2 * max(reach_z, reach_y, reach_x) + 1, np.int64)
    plane = np.empty(size, np.float32)
    across = np.empty(size, np.float32)
    fill(across, ZERO)
    margin = reach_y * width
    loaded = -1
    for item in range(first, last):
        row, z = item // n_planes, item % n_planes
        if item == first or z == 0:
            loaded = max(z - reach_z, 0) - 1
        while loaded < min(z + reach_z, n_planes - 1):
            loaded += 1
            slot = ring[loaded % depth * size :][:size]
            if plane_runs[loaded] == plane_runs[loaded + 1]:
                fill(slot, ZERO)
                continue
            fill(plane, ZERO)
            packed = source[row]
            for run in range(plane_runs[loaded], plane_runs[loaded + 1]):
                to, at = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
                for i in range(np.uint64(runs[run, 2])):
                    plane[to + i] = packed[at + i]
            for pair in range(mirrors.shape[0]):
                plane[mirrors[pair, 0]] = plane[mirrors[pair, 1]]
            for k in range(2 * reach_x + 1):
                starts[k] = k
            _convolve(across[reach_x : size - reach_x], plane, starts, taps_x)
            for k in range(2 * reach_y + 1):
                starts[k] = k * width
            _convolve(slot[margin : size - margin], across, starts, taps_y)
        begin, end = plane_runs[z], plane_runs[z + 1]
        if begin == end:
            continue
        low = runs[begin, 0]
        span = plane[low : runs[end - 1, 0] + runs[end - 1, 2]]
        for k in range(depth):
            starts[k] = z_index[z + k] % depth * size + low
        _convolve(span, ring, starts, taps_z)
        packed = out[row]
        for run in range(begin, end):
            at, to = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
            for i in range(np.uint64(runs[run, 2])):
                packed[to + i] = plane[at + i]


@njit(**OPTIONS)
def combine_rows(
    first: int, last: int, matrix: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """Out = matrix @ rows."""
    for chunk in range(first, last):
        low = chunk * CHUNK
        for i in range(matrix.shape[0]):
            target = out[i, low : low + CHUNK]
            fill(target, ZERO)
            add_rows(target, matrix[i], rows, low)


@njit(**OPTIONS)
def fit_residual(
    first: int,
    last: int,
    data: np.ndarray,
    curves: np.ndarray,
    blurred: np.ndarray,
    pull: np.ndarray,
    sums: np.ndarray,
) -> None:
    """With R = TACs @ blurred - data: sums[chunk, frame, 0] gets |R|^2.

    `pull` gets TACs' R, unless it has no rows. Further columns of `sums` get R blurred'.
    """
    scratch = np.empty(CHUNK, np.float32)
    for chunk in range(first, last):
        low = chunk * CHUNK
        high = min(low + CHUNK, data.shape[1])
        residual = scratch[: high - low]
        for p in range(pull.shape[0]):
            fill(pull[p, low:high], ZERO)
        for frame in range(data.shape[0]):
            scale(residual, -ONE, data[frame, low:])
            add_rows(residual, curves[frame], blurred, low)
            sums[chunk, frame, 0] = dot(residual, residual)
            for p in range(pull.shape[0]):
                add(pull[p, low:high], curves[frame, p], residual)
            for p in range(sums.shape[2] - 1):
                sums[chunk, frame, p + 1] = dot(residual, blurred[p, low:])


@njit(**HELPER)
def project(values: np.ndarray, steps: np.ndarray, size: int, work: np.ndarray) -> None:
    """Project columns onto the simplex in the metric 1/steps, by Michelot's passes."""
    level, total, slope = work[0, :size], work[1, :size], work[2, :size]
    fill(level, np.float32(-1e15))
    for _ in range(values.shape[0]):
        fill(total, -ONE)
        fill(slope, np.float32(1e-30))
        for k in range(values.shape[0]):
            row, step = values[k], steps[k]
            for i in range(size):
                active = ONE if row[i] > level[i] * step[i] else ZERO
                total[i] += active * row[i]
                slope[i] += active * step[i]
        for i in range(size):
            level[i] = total[i] / slope[i]
    for k in range(values.shape[0]):
        row, step = values[k], steps[k]
        for i in range(size):
            row[i] = max(row[i] - level[i] * step[i], ZERO)


@njit(**HELPER)
def _add_smoothing(
    out: np.ndarray,
    row: np.ndarray,
    low: int,
    neighbours: np.ndarray,
    weights: np.ndarray,
    strength: float,
    knee: float,
) -> None:
    own = row[low:]
    for axis in range(3):
        before, after = neighbours[2 * axis, low:], neighbours[2 * axis + 1, low:]
        weight = strength * weights[axis]
        for i in range(out.size):
            back = min(max(own[i] - row[before[i]], -knee), knee)
            ahead = min(max(own[i] - row[after[i]], -knee), knee)
            out[i] += weight * (back + ahead)


@njit(**OPTIONS)
def step_abundances(
    first: int,
    last: int,
    point: np.ndarray,
    gradient: np.ndarray,
    variability: np.ndarray,
    neighbours: np.ndarray,
    axis_weights: np.ndarray,
    strengths: np.ndarray,
    knees: np.ndarray,
    steps: np.ndarray,
    momentum: float,
    abundances: np.ndarray,
    next_point: np.ndarray,
    sums: np.ndarray,
) -> None:
    """One projected gradient step from `point`, the stack [A; a1 B], into `abundances`.

    `gradient` is that of the data term with respect to the stack. `next_point` gets the stack
    extrapolated by `momentum`. sums[chunk] gets how far the move went against the gradient.
    """
    n_tissues = abundances.shape[0]
    values = np.empty((n_tissues, CHUNK), np.float32)
    work = np.empty((3, CHUNK), np.float32)
    metric = np.empty((n_tissues, CHUNK), np.float32)
    for k in range(n_tissues):
        fill(metric[k], steps[k])
    for chunk in range(first, last):
        low = chunk * CHUNK
        size = min(CHUNK, point.shape[1] - low)
        for k in range(n_tissues):
            row, start, step = values[k, :size], point[k, low:], steps[k]
            scale(row, ONE, gradient[k, low:])
            _add_smoothing(row, point[k], low, neighbours, axis_weights, strengths[k], knees[k])
            for v in range(variability.shape[0] if k == 0 else 0):
                b, along = variability[v, low:], gradient[n_tissues + v, low:]
                for i in range(size):
                    row[i] += b[i] * along[i]
            for i in range(size):
                row[i] = start[i] - step * row[i]
        project(values, metric, size, work)
        uphill = 0.0
        for k in range(n_tissues):
            new, start, old = values[k, :size], point[k, low:], abundances[k, low:]
            move, back, ahead = work[0, :size], work[1, :size], next_point[k, low:]
            for i in range(size):
                move[i] = new[i] - old[i]
                back[i] = start[i] - new[i]
            for i in range(size):
                old[i] = new[i]
                ahead[i] = new[i] + momentum * move[i]
            uphill += dot(move, back) / steps[k]
        sums[chunk] = uphill
        for v in range(variability.shape[0]):
            b, a1 = variability[v, low:], next_point[0, low:]
            product = next_point[n_tissues + v, low:]
            for i in range(size):
                product[i] = a1[i] * b[i]


@njit(**OPTIONS)
def step_variability(
    first: int,
    last: int,
    specific: np.ndarray,
    gradient: np.ndarray,
    step: float,
    sparsity: float,
    variability: np.ndarray,
    products: np.ndarray,
    sums: np.ndarray,
) -> None:
    """One proximal step on B. `gradient` is that with respect to `products`, which is a1 B.

    sums[chunk, row] gets the sum of the new B.
    """
    for chunk in range(first, last):
        low = chunk * CHUNK
        a1 = specific[low : low + CHUNK]
        for v in range(variability.shape[0]):
            b, along, product = variability[v, low:], gradient[v, low:], products[v, low:]
            total = ZERO
            for i in range(a1.size):
                b[i] = max(b[i] - step * (a1[i] * along[i] + sparsity), ZERO)
                product[i] = a1[i] * b[i]
                total += b[i]
            sums[chunk, v] = total


@njit(**OPTIONS)
def sum_squared_moves(
    first: int, last: int, new: np.ndarray, old: np.ndarray, sums: np.ndarray
) -> None:
    """sums[chunk, row] gets |new - old|^2 and |new|^2, and `old` becomes `new`."""
    for chunk in range(first, last):
        low = chunk * CHUNK
        for k in range(new.shape[0]):
            now, before = new[k, low : low + CHUNK], old[k, low : low + CHUNK]
            add(before, -ONE, now)
            sums[chunk, k, 0], sums[chunk, k, 1] = dot(before, before), dot(now, now)
            scale(before, ONE, now)


@njit(**OPTIONS)
def sum_roughness(
    first: int,
    last: int,
    rows: np.ndarray,
    neighbours: np.ndarray,
    axis_weights: np.ndarray,
    knees: np.ndarray,
    sums: np.ndarray,
) -> None:
    """sums[chunk, row] gets the Huber loss of the differences between neighbours."""
    for chunk in range(first, last):
        low = chunk * CHUNK
        for k in range(rows.shape[0]):
            row, own, knee = rows[k], rows[k, low : low + CHUNK], knees[k]
            sums[chunk, k] = 0.0
            for axis in range(3):
                after, total = neighbours[2 * axis + 1, low:], ZERO
                for i in range(own.size):
                    gap = abs(own[i] - row[after[i]])
                    near = min(gap, knee)
                    total += near * (gap - np.float32(0.5) * near)
                sums[chunk, k] += axis_weights[axis] * total
