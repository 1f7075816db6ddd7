"""What blood flow does to a tissue's TAC.

Flow scales K1 and k2 alike. In the two-tissue model, a TAC h then becomes C, where

    C = R (h + K h) - R / D  K C

for R times the flow and D times the distribution volume. K integrates over time, and multiplies by
k2 and by the abundance of the tracer that is free to leave. With k3 = 0 this is SRTM. The tracer's
rates are not known, so each of many gets the weight that the scan gives it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_slmm.core.integrals import integral_matrix
from napari_slmm.kernels.domain import combine
from napari_slmm.preparation.brain.landmarks import has_early_frames
from napari_slmm.preparation.observation import Observation

# Per minute. Brain tracers have a k2 within a factor of two of the middle one, two times in three.
_K2 = np.geomspace(0.02, 0.5, 19)
# k3 and k4, from one tissue to a tracer that is mostly bound and dissociates slowly.
_EXCHANGES = ((0.0, 0.1), (0.04, 0.06), (0.016, 0.024), (0.07, 0.03), (0.03, 0.012))
_FLOWS = np.geomspace(1 / 16, 4, 25)
# The fraction of a TAC by which healthy tissue departs from any model's shape.
_SHAPE_ERROR = 0.01


def _washed_out(operators: np.ndarray, rates: np.ndarray, tacs: np.ndarray) -> np.ndarray:
    """X (E, n, L) such that x + rate K x = TAC, for lower triangular operators K (E, L, L)."""
    found = np.zeros((*rates.shape, operators.shape[1]))
    for frame in range(operators.shape[1]):
        earlier = (found[..., :frame] @ operators[:, frame, :frame, None])[..., 0]
        own = 1 + rates * operators[:, frame, frame, None]
        found[..., frame] = (tacs[..., frame] - rates * earlier) / own
    return found


class Tracers:
    """The tracers that the scan may have. TACs are coordinates along the `directions` (L, R)."""

    def __init__(self, observation: Observation, directions: np.ndarray, depth: int) -> None:
        assert observation.timing is not None
        scale, total = observation.scale, integral_matrix(observation.timing)
        total = total * scale / scale[:, None]
        self.directions, self._depth = directions, depth
        self.windows = np.array([observation.inflow_weights, observation.late_weights])
        self.operators = np.array(
            [
                (k4 * total + k3 * np.linalg.solve(np.eye(len(total)) + (k3 + k4) * total, total))
                / (k3 + k4)
                for k3, k4 in _EXCHANGES
            ]
        )
        self.prior = np.exp(-0.5 * np.log2(_K2 / np.median(_K2)) ** 2) * np.ones(
            (len(_EXCHANGES), 1)
        )
        self.prior[0] *= 2

    @cached_property
    def late(self) -> np.ndarray:
        """(E, k2, flows, R): these turn a TAC into its late uptake at each of `_FLOWS`."""
        rates = np.outer(_K2, _FLOWS).ravel() * np.ones((len(_EXCHANGES), 1))
        # The transposed system, with time running backwards.
        backwards = self.operators[:, ::-1, ::-1].transpose(0, 2, 1)
        kept = _washed_out(backwards, rates, self.windows[1, ::-1])[..., ::-1] @ self.directions
        kept = kept.reshape(len(_EXCHANGES), len(_K2), len(_FLOWS), -1)
        return self.windows[1] @ self.directions + (_FLOWS[:, None] - 1) * kept

    def likelihood(self, found: np.ndarray, healthy: np.ndarray, noise: float) -> np.ndarray:
        """(E, k2): how well each turns the `healthy` TAC into the one `found`, at any R and D."""
        own, usual = self.directions @ found, self.directions @ healthy
        inflow = usual + _K2[:, None] * (self.operators @ usual)[:, None]
        outflow = _K2[:, None] * (self.operators @ own)[:, None]
        flow, washout = _solve(
            self.windows @ own,
            *(np.moveaxis(one @ self.windows.T, 2, 0) for one in (inflow, outflow)),
        )
        fitted = _washed_out(self.operators, washout * _K2, flow[..., None] * inflow)
        misfit = np.square((fitted - own) @ self.directions[:, : self._depth]).sum(axis=2)
        variance = noise**2 + _SHAPE_ERROR**2 * (healthy @ healthy)
        return np.exp(-0.5 * (misfit - misfit.min()) / variance)


def _solve(own: np.ndarray, inflow: np.ndarray, outflow: np.ndarray) -> np.ndarray:
    """R and R / D, from the terms of the equation in an early and a late window."""
    determinant = np.maximum(inflow[0] * outflow[1] - inflow[1] * outflow[0], 1e-20)
    flow = own[0] * outflow[1] - own[1] * outflow[0]
    washout = own[0] * inflow[1] - own[1] * inflow[0]
    return np.clip(np.array([flow, washout]) / determinant, _FLOWS[0], _FLOWS[-1])


def _place(flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entry of `_FLOWS` below each flow, and the fraction of the way to the next."""
    place = np.log(np.clip(flow, _FLOWS[0], _FLOWS[-1]) / np.float32(_FLOWS[0]))
    place /= np.float32(np.log(_FLOWS[1] / _FLOWS[0]))
    low = np.minimum(place.astype(np.intp), len(_FLOWS) - 2)
    return low, (place - low).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Washout:
    """The tracers by their `weights` (E, k2). Its methods take the TACs (R, n) of many voxels."""

    tracers: Tracers
    weights: np.ndarray

    def posterior_given(self, found: np.ndarray, healthy: np.ndarray, noise: float) -> "Washout":
        """The posterior, given one more patch's mean TAC with this noise SD in each direction."""
        return Washout(
            self.tracers, self.weights * (self.tracers.likelihood(found, healthy, noise) + 1e-30)
        )

    @cached_property
    def _fractions(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    @cached_property
    def _operator(self) -> np.ndarray:
        return np.tensordot(self._fractions @ _K2, self.tracers.operators, 1)

    def rates(self, found: np.ndarray, healthy: np.ndarray) -> np.ndarray:
        """(2, n): R and R / D."""
        windows, directions = self.tracers.windows, self.tracers.directions
        plain, integrated = windows @ directions, windows @ self._operator @ directions
        return _solve(
            combine(plain, found), combine(plain + integrated, healthy), combine(integrated, found)
        )

    def late_uptake(self, tacs: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """That of the TACs at `flow` times their own flow."""
        table = np.tensordot(self._fractions, self.tracers.late, 2)
        (low, above) = _place(flow)
        table = table.T.astype(np.float32)
        steps = np.diff(table)
        return np.sum(
            [
                (at[low] + above * step[low]) * row
                for at, step, row in zip(table, steps, tacs, strict=True)
            ],
            axis=0,
        )

    def uncertainty(self, tac: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """The relative SD of `late_uptake` among the tracers, for one typical `tac` (R,)."""
        uptakes = self.tracers.late @ tac
        mean = np.tensordot(self._fractions, uptakes, 2)
        spread = np.sqrt(np.tensordot(self._fractions, (uptakes - mean) ** 2, 2)) / np.maximum(
            mean, 1e-20
        )
        low, above = _place(flow)
        spread = spread.astype(np.float32)
        return spread[low] + above * np.diff(spread)[low]

    def contrast(self, tac: np.ndarray) -> float:
        """How much better the early window of a healthy `tac` (R,) follows flow than the late.

        It is 1 if the first is all flow and the second all binding, and 0 if they are alike.
        """
        windows = self.tracers.windows @ self.tracers.directions
        per_flow = self.left_in(tac[:, None].astype(np.float32), np.ones(1, np.float32))[:, 0]
        early, late = windows @ per_flow / np.maximum(windows @ tac, 1e-20)
        return float(early - late)

    def left_in(self, tacs: np.ndarray, washout: np.ndarray) -> np.ndarray:
        """(1 + washout K)^-1 C.

        A TAC whose R / D is q gains, at r times its own flow, r - 1 times this for a `washout`
        of r q.
        """
        directions = self.tracers.directions
        rates = np.repeat(_FLOWS, directions.shape[1])[None]
        table = _washed_out(self._operator[None], rates, np.tile(directions.T, (len(_FLOWS), 1)))
        table = (
            (table[0] @ directions).reshape(len(_FLOWS), directions.shape[1], -1).astype(np.float32)
        )
        low, above = _place(washout)
        found = np.zeros_like(tacs)
        for matrix, step, row in zip(
            table.transpose(1, 2, 0), np.diff(table, axis=0).transpose(1, 2, 0), tacs, strict=True
        ):
            found += (matrix[:, low] + above * step[:, low]) * row
        return found


@dataclass(frozen=True, eq=False)
class Unmeasured:
    """Stands in for a `Washout` in a scan that does not show the inflow: all flow is healthy."""

    late: np.ndarray

    def posterior_given(self, found: np.ndarray, healthy: np.ndarray, noise: float) -> "Unmeasured":
        return self

    def rates(self, found: np.ndarray, healthy: np.ndarray) -> np.ndarray:
        return np.ones((2, found.shape[1]), np.float32)

    def late_uptake(self, tacs: np.ndarray, flow: np.ndarray) -> np.ndarray:
        return combine(self.late, tacs)

    def uncertainty(self, tac: np.ndarray, flow: np.ndarray) -> np.ndarray:
        return np.zeros_like(flow)

    def contrast(self, tac: np.ndarray) -> float:
        return 0.0

    def left_in(self, tacs: np.ndarray, washout: np.ndarray) -> np.ndarray:
        return np.zeros_like(tacs)


FlowModel = Washout | Unmeasured


def shows_inflow(observation: Observation) -> bool:
    return observation.timing is not None and has_early_frames(observation)


def flow_model(observation: Observation, directions: np.ndarray, depth: int) -> FlowModel:
    """The prior. TACs differ along the first `depth` of the `directions`."""
    if not shows_inflow(observation):
        return Unmeasured(observation.late_weights @ directions)
    tracers = Tracers(observation, directions, depth)
    return Washout(tracers, tracers.prior)


def fitted_to(
    model: FlowModel,
    observation: Observation,
    found: np.ndarray,
    healthy: np.ndarray,
    weights: np.ndarray,
) -> FlowModel:
    """The posterior, given the mean under `weights` (n,) of some voxels' TACs (R, n)."""
    # Undoing the blur about doubles the noise of a patch's mean.
    noise = 2 * np.sqrt(observation.noise_correlation / weights.sum())
    fractions = weights / weights.sum()
    return model.posterior_given(found @ fractions, healthy @ fractions, noise)
