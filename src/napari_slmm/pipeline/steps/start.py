"""Step 2: the TACs and maps from which the solver sets out."""

from dataclasses import replace

import numpy as np

from napari_slmm.core.basis import Basis
from napari_slmm.core.errors import InputError
from napari_slmm.core.progress import report
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import tissue_names
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.core.start import Start
from napari_slmm.pipeline.steps.basis import is_own
from napari_slmm.pipeline.steps.prepare import Prepared
from napari_slmm.unmixing import initialization
from napari_slmm.unmixing.initialization import (
    order_by_kinetics,
    purest_tac,
    regressed_tacs,
    rough_abundances,
)

_FINDERS = {
    "kmeans": initialization.kmeans_tacs,
    "vca": initialization.vca_tacs,
    "nfindr": initialization.nfindr_tacs,
}


def with_basis_region(sources: SubjectImages, basis: Basis | None, scan: Scan) -> SubjectImages:
    """A basis that was learnt in a lesion of this scan brings that lesion along."""
    if sources.roi is None and basis and is_own(basis, scan) and basis.origin == "mask":
        return replace(sources, roi=basis.region)
    return sources


def needs_basis(prepared: Prepared) -> bool:
    return prepared.settings.uses_basis or _method(prepared) not in _FINDERS


def make_start(prepared: Prepared, basis: Basis | None) -> Start:
    report("Initializing")
    scan, observation, settings = prepared.scan, prepared.observation, prepared.settings
    method = _method(prepared)
    tissues = tissue_names(settings.n_tissues)
    sources = prepared.sources
    if method in _FINDERS:
        data = observation.smooth if settings.is_auto else observation.data
        tacs = _FINDERS[method](data, len(tissues), settings.seed)
        tacs = np.maximum(tacs[:, order_by_kinetics(tacs, observation)], 0)
    else:
        assert basis is not None
        data, background = observation.smooth, prepared.background[:, : len(tissues) - 1]
        tacs = np.column_stack([basis.nominal / observation.scale, background])
        _take_from_maps(prepared, tacs, tissues)
    find_maps = initialization.nearest_tac if method == "kmeans" else rough_abundances
    return Start(
        tissues=tissues,
        factors=tacs * observation.scale[:, None],
        abundances=prepared.unpack(find_maps(tacs, data)),
        mask=prepared.mask,
        grid=scan.grid,
        timing=scan.timing,
        units=scan.units,
        method=method,
        basis=basis,
        sources=sources,
        preparation={
            name: getattr(settings, name) for name in ("trim_mask", "drop_frames", "realign")
        },
        scan_fingerprint=scan.fingerprint,
        findings=tuple(prepared.messages.findings),
    )


def _method(prepared: Prepared) -> str:
    own, has_maps = prepared.settings.method, bool(prepared.maps or prepared.sources.anatomy)
    usual = "purest" if prepared.settings.is_auto else "vca" if own == "vca" else "kmeans"
    method = str(prepared.choose(start_method="masks" if has_maps else usual).start_method)
    if (method == "masks") != has_maps:
        raise InputError("The start 'masks' needs at least one tissue map, and no other takes any.")
    return method


def _take_from_maps(prepared: Prepared, tacs: np.ndarray, tissues: tuple[str, ...]) -> None:
    observation, maps = prepared.observation, dict(prepared.maps)
    suspect = prepared.marked if prepared.marked.any() else prepared.high_uptake
    healthy = ~observation.domain.within_blur_of(
        suspect | prepared.landmarks.vessels, observation.resolution
    )
    has_both = prepared.sources.anatomy is not None or {"gray", "white"} <= set(maps)
    if prepared.settings.is_auto and has_both:
        maps = {name: one for name, one in maps.items() if name not in ("gray", "white")}
    if prepared.anatomy is not None and healthy.any():
        fractions = np.array([prepared.anatomy.fractions[name] for name in ("gray", "white")])
        tacs[:, 1:3] = regressed_tacs(observation, fractions, healthy)[:, : len(tissues) - 1]
    for name in set(maps) & set(tissues):
        fraction = prepared.pack(maps[name].fraction_on(prepared.scan.grid))
        usable = (fraction > 0) & (name in ("specific", "blood") or healthy)
        if not usable.any():
            raise InputError(
                f"The map '{maps[name].name}' is empty, or does not overlap the brain."
            )
        tacs[:, tissues.index(name)] = purest_tac(observation, fraction, usable)
