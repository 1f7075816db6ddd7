"""Step 1: the basis, learnt from the scan or brought to its frames."""

from dataclasses import replace

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import report
from napari_slmm.core.scan import Scan
from napari_slmm.core.volume import Volume
from napari_slmm.pipeline.steps.prepare import Prepared
from napari_slmm.preparation.brain.landmarks import highest
from napari_slmm.preparation.noise import sample
from napari_slmm.unmixing.basis import (
    binding_part,
    fitted_scale,
    is_distinct,
    learn_from_region,
    mean_tac,
    region_core,
    scaled,
)

NO_BINDING = "No specific binding was found: no region stands out from healthy tissue."


def choose_basis(prepared: Prepared, basis: Basis | None) -> Basis:
    """The basis on the scan's frames and in its units, learnt from it if none is given."""
    basis = basis or learn(prepared)
    prepared.settings = prepared.settings.updated(n_components=basis.components.shape[1])
    prepared.choose(nominal_rule=basis.nominal_rule)
    observation = prepared.observation
    if is_own(basis, prepared.scan) and len(basis.nominal) == observation.n_frames:
        return basis
    if is_own(basis, prepared.scan) and basis.is_empty:
        return learn(prepared)
    if basis.is_empty:
        raise InputError("The basis is empty: its own scan showed no specific binding.")
    basis = basis.on_frames(observation.timing, observation.n_frames)
    if prepared.settings.basis_scale is None:
        region = prepared.marked if prepared.marked.any() else prepared.high_uptake
        tac = prepared.background[:, 0]
        if region.any():
            tac = mean_tac(observation, region_core(observation, region))
        prepared.choose(basis_scale=fitted_scale(basis, observation, tac))
    return scaled(basis, observation, prepared.settings.number("basis_scale"))


def is_own(basis: Basis, scan: Scan) -> bool:
    """Whether the basis was learnt from this very scan, so that the run may refine it."""
    return basis.region is not None and basis.scan_fingerprint == scan.fingerprint


def learn(prepared: Prepared) -> Basis:
    report("Learning the basis")
    observation, scan, roi = prepared.observation, prepared.scan, prepared.sources.roi
    settings = prepared.choose(nominal_rule="percentile")
    region, warnings = prepared.marked, []
    if roi is not None and not _stands_out(prepared, region):
        warnings.append(
            f"The TACs in '{roi.name}' do not stand out from healthy tissue, so the basis was "
            "not learnt there."
        )
        roi = None
    if roi is None:
        region = _search(prepared)

    if not region.any():
        warnings.append(NO_BINDING)
        basis = Basis.empty(scan.n_frames, settings.n_components)
    elif settings.is_auto:
        background = prepared.background[:, :3]
        core = region_core(observation, binding_part(observation, region, background))
        tacs = observation.smooth[:, sample(np.flatnonzero(core))]
        basis = learn_from_region(observation, tacs, settings, background[:, 0])
    else:
        basis = learn_from_region(observation, observation.data[:, region], settings)
    is_searched = roi is None and bool(region.any())
    return replace(
        basis,
        timing=observation.timing,
        origin="search" if roi is None else "mask",
        brain_curve=observation.mean_tac * observation.scale,
        region=roi or Volume(prepared.unpack(region), scan.affine, "high uptake", space=scan.space),
        scan_fingerprint=scan.fingerprint,
        source=scan.source,
        notes=((search_note(region.sum() * scan.grid.voxel_ml),) if is_searched else ()),
        warnings=tuple(warnings),
    )


def search_note(volume_ml: float) -> str:
    return (
        "The basis was learnt from the high-uptake region that a search found "
        f"({volume_ml:.1f} mL). Check that it is binding."
    )


def _search(prepared: Prepared) -> np.ndarray:
    """The high-uptake region. Only the auto preset may conclude that there is none."""
    region = prepared.high_uptake.copy()
    if region.any() and not _stands_out(prepared, region):
        region[:] = False
    elif not region.any() and not prepared.settings.is_auto:
        region[highest(prepared.landmarks.uptake, ~region, 0.02)] = True
    return region


def _stands_out(prepared: Prepared, region: np.ndarray) -> bool:
    if not prepared.settings.is_auto or prepared.settings.detection_threshold == 0:
        return True
    return is_distinct(prepared.observation, region, prepared.background[:, :3])
