"""The hot loops of the default's solver, whose objective `unmixing/auto/varying.py` states.

The state has a row for each of K tissues, holding its abundance less its prior, and then D rows of
deviation for each tissue that varies. `varying` lists those tissues.
"""

import numpy as np
from numba import njit

from napari_slmm.kernels.loops import (
    CHUNK,
    HELPER,
    ONE,
    OPTIONS,
    ZERO,
    add,
    add_rows,
    fill,
    project,
    scale,
)

_HALF = np.float32(0.5)
_TWO = np.float32(2)
_TINY = np.float32(1e-12)


@njit(**OPTIONS)
def compose(
    first: int,
    last: int,
    state: np.ndarray,
    prior: np.ndarray,
    tacs: np.ndarray,
    offsets: np.ndarray,
    varying: np.ndarray,
    out: np.ndarray,
) -> None:
    """Out = the sum over tissues of abundance * (TAC + offset + deviation)."""
    n_tissues = prior.shape[0]
    depth = (state.shape[0] - n_tissues) // varying.size
    abundances = np.empty((n_tissues, CHUNK), np.float32)
    for chunk in range(first, last):
        low = chunk * CHUNK
        size = min(CHUNK, state.shape[1] - low)
        for k in range(n_tissues):
            scale(abundances[k, :size], ONE, state[k, low:])
            add(abundances[k, :size], ONE, prior[k, low:])
        for j in range(out.shape[0]):
            target = out[j, low : low + size]
            fill(target, ZERO)
            add_rows(target, tacs[j], abundances, 0)
            for field in range(varying.size if j < depth else 0):
                abundance = abundances[varying[field]]
                deviation = state[n_tissues + field * depth + j, low:]
                regional = offsets[field * depth + j, low:]
                for i in range(size):
                    target[i] += abundance[i] * (regional[i] + deviation[i])


@njit(**HELPER)
def _find_runs(other: np.ndarray, runs: np.ndarray) -> None:
    """Where each stretch of consecutive neighbours ends. Copying those is faster than gathering."""
    count = 0
    for i in range(1, other.size):
        runs[count] = i
        count += other[i] != other[i - 1] + 1
    runs[count] = other.size


@njit(**OPTIONS)
def _roughness(
    rows: np.ndarray,
    low: int,
    size: int,
    neighbours: np.ndarray,
    runs: np.ndarray,
    links: np.ndarray,
    metric: np.ndarray,
    knee: float,
    slope: np.ndarray,
    bend: np.ndarray,
    work: np.ndarray,
) -> float:
    """Huber's loss of the length of the differences between neighbours, over `rows`.

    `slope` gets its gradient, less the factor `metric`, and `bend` the curvature of the parabola
    that lies above it.
    """
    total, weight = ZERO, work[rows.shape[0], :size]
    fill(bend[:size], ZERO)
    for j in range(rows.shape[0]):
        fill(slope[j, :size], ZERO)
    for side in range(6):
        other, link = neighbours[side, low:], links[side, low:]
        fill(weight, _TINY)
        for j in range(rows.shape[0]):
            row, own, gap, unit = rows[j], rows[j, low:], work[j], metric[j]
            begin = np.uint64(0)
            for end in runs[side]:
                source = np.uint64(other[begin])
                for i in range(end - begin):
                    gap[begin + i] = own[begin + i] - row[source + i]
                if end == size:
                    break
                begin = end
            for i in range(size):
                weight[i] += unit * gap[i] * gap[i]
        for i in range(size):
            length = np.sqrt(weight[i])
            near = min(length, knee)
            total += link[i] * near * (length - _HALF * near)
            weight[i] = link[i] * near / length
        add(bend[:size], _TWO, weight)
        for j in range(rows.shape[0]):
            target, gap = slope[j], work[j]
            for i in range(size):
                target[i] += weight[i] * gap[i]
    # Each pair was met from both sides.
    return float(total) / 2


@njit(**HELPER)
def _advance(new: np.ndarray, old: np.ndarray, ahead: np.ndarray, momentum: float) -> None:
    for i in range(new.size):
        ahead[i] = new[i] + momentum * (new[i] - old[i])
    scale(old[: new.size], ONE, new)


@njit(**OPTIONS)
def step_tissues(
    first: int,
    last: int,
    point: np.ndarray,
    gradient: np.ndarray,
    prior: np.ndarray,
    trust: np.ndarray,
    cost: np.ndarray,
    restraint: np.ndarray,
    neighbours: np.ndarray,
    links: np.ndarray,
    tacs: np.ndarray,
    offsets: np.ndarray,
    centre: np.ndarray,
    varying: np.ndarray,
    metric: np.ndarray,
    ridge: np.ndarray,
    strengths: np.ndarray,
    knees: np.ndarray,
    caution: float,
    momentum: float,
    state: np.ndarray,
    next_point: np.ndarray,
    sums: np.ndarray,
) -> None:
    """One projected gradient step from `point` into `state`, and on by `momentum`.

    `gradient` is the data term's, with respect to the composed image. Each voxel takes its own
    step: one over `caution` times the data term's curvature, plus the penalties'. `strengths`
    and `knees` have a value for each tissue, and then for each field of deviations.
    sums[chunk] gets the penalties at `point`; with a `caution` of 0 nothing else is done.
    """
    n_tissues, depth = prior.shape[0], metric.size
    values = np.empty((n_tissues, CHUNK), np.float32)
    steps = np.empty((n_tissues, CHUNK), np.float32)
    slope = np.empty((depth, CHUNK), np.float32)
    work = np.empty((depth + 3, CHUNK), np.float32)
    bend, unit = np.empty(CHUNK, np.float32), np.ones(1, np.float32)
    runs = np.empty((6, CHUNK), np.uint64)
    for chunk in range(first, last):
        low = chunk * CHUNK
        size = min(CHUNK, point.shape[1] - low)
        for side in range(6):
            _find_runs(neighbours[side, low : low + size], runs[side])
        penalty = 0.0
        for k in range(n_tissues):
            row, step, strength = values[k, :size], steps[k, :size], strengths[k]
            own = point[k, low:]
            expected = prior[k, low:]
            belief = trust[k, low:]
            price = cost[k, low:]
            penalty += strength * _roughness(
                point[k : k + 1],
                low,
                size,
                neighbours,
                runs,
                links,
                unit,
                knees[k],
                slope,
                bend,
                work,
            )
            total, smoothing = ZERO, slope[0]
            for i in range(size):
                total += _HALF * belief[i] * own[i] * own[i] + price[i] * (own[i] + expected[i])
                row[i] = strength * smoothing[i] + belief[i] * own[i] + price[i]
            penalty += total
            fill(step, ZERO)
            for j in range(gradient.shape[0]):
                along, level, offset = gradient[j, low:], tacs[j, k], centre[j]
                tac = work[0, :size]
                fill(tac, level)
                for field in range(varying.size if j < depth else 0):
                    if varying[field] == k:
                        add(tac, ONE, point[n_tissues + field * depth + j, low:])
                        add(tac, ONE, offsets[field * depth + j, low:])
                for i in range(size):
                    row[i] += tac[i] * along[i]
                    step[i] += (tac[i] - offset) * (tac[i] - offset)
            for i in range(size):
                step[i] = ONE / (
                    _TWO * caution * (step[i] + ONE) + belief[i] + strength * bend[i] + _TINY
                )
                row[i] = own[i] + expected[i] - step[i] * row[i]

        for field in range(varying.size):
            top, strength = n_tissues + field * depth, strengths[n_tissues + field]
            knee, held = knees[n_tissues + field], restraint[field, low:]
            penalty += strength * _roughness(
                point[top : top + depth],
                low,
                size,
                neighbours,
                runs,
                links,
                metric,
                knee,
                slope,
                bend,
                work,
            )
            offset_abundance, expected = point[varying[field], low:], prior[varying[field], low:]
            for j in range(depth):
                own, along, smoothing = point[top + j, low:], gradient[j, low:], slope[j]
                new, rough, pull = work[0, :size], strength * metric[j], ridge[j] * metric[j]
                total = ZERO
                for i in range(size):
                    total += _HALF * held[i] * own[i] * own[i]
                    stiffness = pull * held[i]
                    abundance = offset_abundance[i] + expected[i]
                    rise = abundance * along[i] + rough * smoothing[i] + stiffness * own[i]
                    curvature = caution * abs(abundance) + rough * bend[i] + stiffness
                    new[i] = own[i] - rise / (curvature + _TINY)
                penalty += pull * total
                if caution:
                    _advance(new, state[top + j, low:], next_point[top + j, low:], momentum)

        sums[chunk] = penalty
        if caution:
            project(values, steps, size, work)
            for k in range(n_tissues):
                add(values[k, :size], -ONE, prior[k, low:])
                _advance(values[k, :size], state[k, low:], next_point[k, low:], momentum)
