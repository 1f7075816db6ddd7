"""From the first pass to what binds: each voxel's tissue, set against health at its own flow."""

from dataclasses import dataclass, replace

import numpy as np

from napari_slmm.kernels.domain import combine
from napari_slmm.preparation.noise import robust_sd, sample
from napari_slmm.preparation.observation import Observation
from napari_slmm.unmixing.auto.detection import (
    SPOT_FWHM,
    Evidence,
    Patches,
    Test,
    find_binding,
    flow_uncertainty,
    fraction_detected,
)
from napari_slmm.unmixing.auto.flow import FlowModel, fitted_to, flow_model
from napari_slmm.unmixing.auto.head import Head
from napari_slmm.unmixing.auto.health import MORE_BOUND, Health, mixed
from napari_slmm.unmixing.auto.priors import BLOOD, GRAY
from napari_slmm.unmixing.auto.varying import Fit, Problem

# Abundances of tissue: with less a voxel has no excess, and with more it counts as a sample of its
# tissue.
_SOME_TISSUE = 0.3
_MOSTLY = 0.6
# Healthy uptake drifts over this many mm. Where less than this fraction of the tissue around is
# healthy, the whole brain's level counts for more than the local one.
_DRIFT_MM = 20.0
_LEAST_AROUND = 0.3
# A T1 hardly shows where a deep nucleus ends. Its activity is taken to be known to this FWHM in mm.
_BORDER_MM = 10.0


@dataclass(frozen=True, eq=False)
class Binding:
    """Packed maps, and TACs (R, N) along the fit's directions.

    `found` is the TAC of a voxel's `tissue`, of which gray and white have the abundances `kinds`,
    and `expected` the same in health. `flow` is over that healthy TAC's, and `relative_flow`
    over the whole brain's usual one for those abundances. `excess` is the late uptake over the
    healthy one at the voxel's flow, less one. `flow_model` is the
    prior on the tracer's rates.
    """

    health: Health
    tissue: np.ndarray
    kinds: np.ndarray
    found: np.ndarray
    expected: np.ndarray
    flow: np.ndarray
    relative_flow: np.ndarray
    excess: np.ndarray
    evidence: Evidence
    flow_model: FlowModel
    lesion_masks: list[np.ndarray]
    """The voxels of tissue in each."""
    binds: np.ndarray
    test: Test

    @property
    def detected(self) -> np.ndarray:
        """The fraction of each voxel's excess that counts as binding."""
        return fraction_detected(self.test, self.evidence, self.lesion_masks)

    @property
    def spread(self) -> np.ndarray:
        """The SD of the excess in health."""
        return self.evidence.spread

    @property
    def is_tissue(self) -> np.ndarray:
        return self.tissue >= _SOME_TISSUE

    @property
    def gray_spread(self) -> float:
        return float(self.spread[self.kinds[GRAY].argmax()])


def judge_binding(
    observation: Observation,
    head: Head,
    problem: Problem,
    fit: Fit,
    directions: np.ndarray,
    test: Test,
) -> Binding:
    judge = _BindingTest(observation, head, problem, fit, directions, test)
    health = judge.usual_health()
    binding = judge.against(health)
    # The regions were fitted with zones around the lesion masks, but without a term for any other
    # binding.
    if (binding.binds & ~head.in_zones).any():
        health = health.apart_from(head, problem, fit, binding.binds, judge.clear(binding))
        if health is not binding.health:
            binding = judge.against(health)
    return judge.with_drift(binding)


class _BindingTest:
    def __init__(
        self,
        observation: Observation,
        head: Head,
        problem: Problem,
        fit: Fit,
        directions: np.ndarray,
        test: Test,
    ) -> None:
        self._observation, self._head, self._problem, self._fit = observation, head, problem, fit
        self._directions, self._test, self._width = directions, test, observation.resolution
        self._late = observation.late_weights @ directions
        self._inflow = observation.inflow_weights @ directions
        abundances = fit.abundances[: len(problem.varying) - 1]
        self._tissue = abundances.sum(axis=0)
        self.is_tissue = self._tissue >= _SOME_TISSUE
        self._kinds = abundances / np.maximum(self._tissue, 1e-6)
        self._found = mixed(problem.tacs, fit.deviations, self._kinds)
        self._unmarked = ~head.domain.within_blur_of(head.lesion_mask, self._width / 2)
        self._typical = self._unmarked & (abundances > _MOSTLY)
        self._lesion_masks = [voxels[self.is_tissue[voxels]] for voxels in head.lesion_masks]
        self._lesion_masks = [voxels for voxels in self._lesion_masks if voxels.size]

    def usual_health(self) -> Health:
        health = Health.of(self._problem, self._fit, self._typical, self._late, self._inflow)
        frames = self._observation.late_weights / self._observation.scale
        return health.within_reason(self._head, frames, self._late)

    def against(self, health: Health) -> Binding:
        expected = health.expected(self._kinds)
        usual = flow_model(self._observation, self._directions, self._fit.deviations.shape[1])
        models = [usual] + [
            fitted_to(
                usual, self._observation, self._found[:, at], expected[:, at], self._tissue[at]
            )
            for at in self._lesion_masks
        ]
        flow, level, uncertainty = np.zeros((3, len(self._tissue)), np.float32)
        for model, at in zip(models, [slice(None), *self._lesion_masks], strict=True):
            flow[at] = model.rates(self._found[:, at], expected[:, at])[0]
            level[at] = model.late_uptake(expected[:, at], flow[at])
            uncertainty[at] = model.uncertainty(sample(expected[:, at]).mean(axis=1), flow[at])
        level = np.maximum(level, 1e-20)
        uptake = combine(self._late, self._found)
        excess = np.where(self.is_tissue, uptake, level) / level - 1
        beside = np.hypot(self._in_blood(), self._beside_nuclei(level)) / level
        uncertainty = np.hypot(np.hypot(uncertainty, flow_uncertainty(flow)), beside)
        evidence = self._evidence(health, excess, flow, level, uncertainty)
        usual_inflow = np.maximum(combine(self._inflow @ health.tacs, self._kinds), 1e-20)
        regional_flow = np.maximum(combine(self._inflow, expected), 0) / usual_inflow
        return Binding(
            health=health,
            tissue=self._tissue,
            kinds=self._kinds,
            found=self._found,
            expected=expected,
            flow=flow,
            relative_flow=np.where(self.is_tissue, flow * regional_flow, 0),
            excess=excess,
            evidence=evidence,
            flow_model=usual,
            lesion_masks=self._lesion_masks,
            binds=self._binds(evidence),
            test=self._test,
        )

    def _evidence(
        self,
        health: Health,
        excess: np.ndarray,
        flow: np.ndarray,
        level: np.ndarray,
        uncertainty: np.ndarray,
    ) -> Evidence:
        observation, domain, width = self._observation, self._head.domain, self._width
        weights = self._tissue * self.is_tissue
        # A voxel with little flow has a noisy excess, and weighs less in its spot.
        by_flow = weights * np.minimum(flow, 1)
        spots, in_spot = (
            domain.average(one, by_flow, SPOT_FWHM * width) for one in (excess, uncertainty)
        )
        usual = self._typical & (spots < MORE_BOUND) if health.is_widespread else self._typical
        spreads = [robust_sd(sample(spots[one])) if one.sum() > 10 else 0.1 for one in usual]
        patches = Patches(
            domain,
            (1 + excess) * level * weights,
            level * weights,
            usual.any(axis=0),
            width=width,
            noise=float(np.linalg.norm(observation.late_weights)),
            correlation=observation.noise_correlation,
        )
        spread = combine(np.array(spreads), self._kinds)
        # A spot at the brain's edge has less tissue for the same noise.
        filled = np.minimum(weights, domain.blur(weights, 2 * SPOT_FWHM * width))
        uncertainty = np.maximum(uncertainty, in_spot)
        return Evidence(patches, spots, spread, uncertainty, level * np.maximum(filled, 0.5))

    def _in_blood(self) -> np.ndarray | float:
        """The late uptake of the blood nearby, all of which counts as uncertainty."""
        if len(self._fit.abundances) <= BLOOD + 1:
            return 0.0
        own = max(float(self._late @ self._problem.tacs[:, BLOOD]), 0) * self._fit.abundances[BLOOD]
        return self._head.domain.blur(own, 1.5 * self._width)

    def _beside_nuclei(self, level: np.ndarray) -> np.ndarray | float:
        """What a nucleus adds to the `level` beside it, if its border lies further out."""
        nuclei = self._head.nuclei
        if not nuclei.any():
            return 0.0
        near, theirs = self._head.domain.blur(np.array([nuclei, nuclei * level]), _BORDER_MM)
        return np.maximum(theirs - near * level, 0)

    def clear(self, binding: Binding) -> np.ndarray:
        """The voxels from which the healthy level is estimated."""
        is_usual = np.abs(binding.excess) < 4 * np.maximum(binding.spread, 0.05)
        return self._unmarked & self.is_tissue & ~binding.binds & is_usual

    def with_drift(self, binding: Binding) -> Binding:
        """Judged again, against the level of the tissue nearby that has turned out healthy."""
        clear = self._tissue * self.clear(binding)
        total, around = self._head.domain.blur(np.array([binding.excess * clear, clear]), _DRIFT_MM)
        drift = 1 + total / (around + np.float32(_LEAST_AROUND))
        evidence = replace(binding.evidence, drift=drift)
        return replace(
            binding,
            expected=binding.expected * drift,
            excess=((1 + binding.excess) / drift - 1) * self.is_tissue,
            evidence=evidence,
            binds=self._binds(evidence) if self._lesion_masks else binding.binds,
        )

    def _binds(self, evidence: Evidence) -> np.ndarray:
        searched = self._tissue >= 0.5
        return find_binding(self._test, evidence, self._lesion_masks, searched) & self.is_tissue
