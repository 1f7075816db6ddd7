"""One scan from its files to its result folder, as `slmm unmix` and `slmm batch` run it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.result import Result
from napari_slmm.core.scan import Scan
from napari_slmm.core.settings import Settings
from napari_slmm.core.volume import Volume
from napari_slmm.io.loading import load_image, load_mask, read_pet
from napari_slmm.kinetics.models import Choice
from napari_slmm.pipeline.save import check_destination, save_result
from napari_slmm.quantification.pvc import chosen_correction
from napari_slmm.quantification.svca import NEEDS_NORMS, is_svca
from napari_slmm.quantification.zones import RimRule, checked_shells

_MAP, _QUANTIFIED = "map of ", ("reference", "atlas")


@dataclass(frozen=True, kw_only=True)
class Job:
    pet: tuple[Path, ...]
    out: Path
    settings: Settings
    roi: str | None = None
    roi_labels: tuple[int | str, ...] | None = None
    mask: str | None = None
    mask_labels: tuple[int | str, ...] | None = None
    tissue_maps: dict[str, str] = field(default_factory=dict)
    basis: Path | None = None
    timing: str | None = None
    series: str | None = None
    correct_decay: bool = False
    half_life: float | None = None
    derived: bool = False
    report: bool = False
    mri: str | None = None
    anatomy: str | None = None
    flip: str | None = None
    register: bool = False
    """Whether `mri` is registered first, and takes the other images with it."""
    quantify: dict[str, Any] | None = None
    """The arguments of `quantify`, if the result is to be quantified."""
    atlas: str | None = None
    raw: Path | None = None
    """The raw data set, if the scan is a derivative that does not say where that is."""

    def __post_init__(self) -> None:
        if (self.roi_labels and not self.roi) or (self.mask_labels and not self.mask):
            raise InputError("Labels were chosen, but not the label map that holds them.")
        if self.half_life is not None and not self.correct_decay:
            raise InputError("A half-life is only used with --correct-decay.")
        if self.register and not self.mri:
            raise InputError("--register needs the --mri that is to be registered.")
        if self.quantify:
            Choice.of(self.quantify)
            chosen_correction(self.quantify.get("pvc"), raw=self.quantify.get("raw", False))
            checked_shells(self.quantify.get("shells"))
            RimRule.parse(self.quantify.get("active_rim"))
            if is_svca(self.quantify.get("reference")) and "norms" not in self.quantify:
                raise InputError(NEEDS_NORMS)

    def read_scan(self) -> Scan:
        return read_pet(
            self.pet,
            self.timing,
            self.series,
            self.correct_decay,
            self.half_life,
            self.flip,
            self.raw,
        )

    @property
    def image_paths(self) -> dict[str, str]:
        """By the names of their arguments. A tissue's map is named 'map of' that tissue."""
        paths = {name: getattr(self, name) for name in ("roi", "mask", "mri", "anatomy")}
        paths |= {name: (self.quantify or {}).get(name) for name in _QUANTIFIED}
        if is_svca(paths["reference"]):
            del paths["reference"]
        paths["atlas"] = paths["atlas"] or self.atlas
        paths |= {_MAP + tissue: path for tissue, path in self.tissue_maps.items()}
        return {name: path for name, path in paths.items() if path is not None}

    @property
    def _fits_atlas(self) -> bool:
        """An atlas that is there for the tables enters the fit if it can, and else is no fault."""
        return self.quantify is None or (self._is_guided and self.settings.is_auto)

    @property
    def _is_guided(self) -> bool:
        return self.anatomy is not None or {"gray", "white"} <= set(self.tissue_maps)

    def read_images(self) -> dict[str, Volume]:
        labels = {"roi": self.roi_labels, "mask": self.mask_labels}
        return {
            name: load_mask(path, labels=labels[name]) if name in labels else load_image(path)
            for name, path in self.image_paths.items()
        }

    def run(
        self, *, overwrite: bool, finish: Callable[[Result, Path], object] | None = None
    ) -> Result:
        check_destination(self.out, overwrite=overwrite)
        # Unpacking the files releases the GIL, so the solver can load meanwhile.
        with ThreadPoolExecutor(1) as pool:
            solver = pool.submit(copy_context().run, _load_solver, not self._is_guided)
            images = self.read_images()
            scan = self.read_scan()
        images = {name: image.thinned_for(scan.grid) for name, image in images.items()}
        if self.register:
            scan, images = _registered(scan, images)
        result = solver.result()(
            scan,
            **{name: images.get(name) for name in ("roi", "mask", "anatomy")},
            atlas=images.get("atlas") if self._fits_atlas else None,
            basis=self.basis,
            tissue_maps={tissue: images[_MAP + tissue] for tissue in self.tissue_maps},
            settings=self.settings,
        )
        if self.register:
            from napari_slmm.quantification.placing import with_registration

            result = with_registration(result, images["mri"])
        quantities = None
        if self.quantify is not None:
            from napari_slmm.pipeline.quantify import quantify

            placed: dict[str, Any] = {name: images[name] for name in _QUANTIFIED if name in images}
            quantities = quantify(result, **self.quantify | placed)
            result = replace(result, warnings=(*result.warnings, *quantities.warnings))
        save_result(
            result,
            self.out,
            overwrite=overwrite,
            derived=self.derived,
            with_report=self.report or "mri" in images,
            mri=images.get("mri"),
            quantities=quantities,
            finish=(lambda draft: finish(result, draft)) if finish else None,
        )
        return result


def _registered(scan: Scan, images: dict[str, Volume]) -> tuple[Scan, dict[str, Volume]]:
    from napari_slmm.pipeline.register import register

    def is_on_scan(image: Volume) -> bool:
        return image.grid.canonical.matches(scan.grid.canonical)

    # What was drawn on the scan's own grid does not lie in the MRI's space.
    stay = [one for one in images.values() if is_on_scan(one) and not is_on_scan(images["mri"])]
    others = {name: one for name, one in images.items() if name != "mri" and one not in stay}
    found = register(images["mri"], scan, also=list(others.values()))
    notes = [found.note, *(f"'{one.name}' lies on the scan's grid, and stayed." for one in stay)]
    scan = replace(scan, notes=(*scan.notes, *notes), warnings=scan.warnings + found.warnings)
    return scan, images | dict(zip(["mri", *others], found.images, strict=True))


def _load_solver(finds_brain: bool) -> Callable[..., Result]:
    """Import the solver, and start numba up."""
    from napari_slmm.kernels.domain import combine
    from napari_slmm.pipeline.unmix import unmix

    combine(np.ones(1), np.ones((1, 1)))
    if finds_brain:
        import_module("napari_slmm.preparation.brain.cranium")
    return unmix
