"""The paper's comparison of methods, on a phantom made by its protocol."""

from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from napari_slmm.core.errors import muted
from napari_slmm.core.progress import report, reporting_to
from napari_slmm.core.result import Result
from napari_slmm.core.settings import TISSUES
from napari_slmm.io import atomic
from napari_slmm.io.loading import load_image
from napari_slmm.io.saved import documents
from napari_slmm.pipeline.basis import simulate_basis
from napari_slmm.pipeline.unmix import unmix
from napari_slmm.preparation.mri.segmentations import readings_of
from napari_slmm.reporting import plots, slices
from napari_slmm.reporting.figure import new_figure, save_figure
from napari_slmm.simulation.phantom import Phantom, Scores, score
from napari_slmm.simulation.striatal import striatal_phantom

FIGURES = tuple(figure.name for figure in fields(Scores))
OUTPUTS = ("nmse.tsv", "maps.png", "curves.png")
_VOXEL_MM = 2.2


@dataclass(frozen=True, eq=False)
class Benchmark:
    """By method: its scores (draws, 5), and its result on the first draw."""

    phantom: Phantom
    scores: dict[str, np.ndarray]
    examples: dict[str, Result]

    @atomic.together()
    def save(self, folder: Path, *, overwrite: bool) -> None:
        header = ["method", *(f"{name}_{kind}" for kind in ("mean", "var") for name in FIGURES)]
        rows = ([name, *s.mean(axis=0), *s.var(axis=0)] for name, s in self.scores.items())
        table, maps, tacs = (folder / name for name in OUTPUTS)
        atomic.write_text(table, documents.to_tsv(header, rows), overwrite=overwrite)
        save_figure(self._maps(), maps, overwrite=overwrite)
        save_figure(self._curves(), tacs, overwrite=overwrite)

    def _maps(self) -> plots.Figure:
        columns = {"truth": self.phantom} | self.examples
        figure = new_figure(1.7 * len(columns), 10)
        cells = figure.subplots(len(TISSUES) + 1, len(columns))
        lesion = self.phantom.abundances[..., 0].sum(axis=(0, 1)).argmax()
        vessels = self.phantom.abundances[..., 3].sum(axis=(0, 1)).argmax()
        for column, (name, source) in zip(cells.T, columns.items(), strict=True):
            images = [source.abundances[:, :, z, k] for k, z in enumerate([*[lesion] * 3, vessels])]
            if isinstance(source, Phantom):
                images.append(source.binding[:, :, lesion])
            elif source.variability is not None:
                images.append(source.variability[:, :, lesion, 0])
            for axes, image in zip(column, images, strict=False):
                top = slices.upper_limit(image) if axes is column[-1] else 1
                axes.imshow(image.T, "magma", origin="lower", vmin=0, vmax=top)
            for axes in column:
                axes.set(xticks=[], yticks=[], frame_on=False)
            column[0].set_title(name.replace(", ", ",\n"), fontsize="medium")
        for axes, name in zip(cells[:, 0], (*TISSUES, "variability"), strict=True):
            axes.set_ylabel(name)
        return figure

    def _curves(self) -> plots.Figure:
        figure, scan = new_figure(13, 3.4), self.phantom.clean
        for k, (axes, tissue) in enumerate(zip(figure.subplots(1, 4), TISSUES, strict=True)):
            time = plots.time_axis(axes, scan.timing, scan.n_frames, scan.units)
            axes.plot(time, self.phantom.factors[:, k], "k", lw=3, label="truth")
            for name, result in self.examples.items():
                axes.plot(time, result.factors[:, k], lw=1, label=name)
            axes.set_title(tissue)
        figure.legend(handles=axes.lines, loc="outside lower center", ncols=5, **plots.LEGEND)
        return figure


def paper_phantom(voxel_size: float | None, anatomy: Path | None) -> Phantom:
    report("Making the phantom")
    segmentation = None if anatomy is None else readings_of(load_image(anatomy))[0]
    return striatal_phantom(voxel_size or _VOXEL_MM, segmentation)


def run_benchmark(phantom: Phantom, draws: int) -> Benchmark:
    methods = _methods(phantom)
    scores: dict[str, list] = {name: [] for name in methods}
    examples: dict[str, Result] = {}
    given: dict[str, Any] = {"roi": phantom.roi, "mask": phantom.brain, "fwhm": phantom.recipe.fwhm}
    for draw in range(draws):
        scan = phantom.scan(draw)
        for name, options in methods.items():
            report(f"Draw {draw + 1} of {draws}: {name}", draw / draws)
            with muted(), reporting_to(lambda progress: None):
                result = _best_named(unmix(scan, seed=draw, **given, **options), phantom)
            scores[name].append(astuple(score(result, phantom, phantom.roi.data)))
            examples.setdefault(name, result)
    return Benchmark(phantom, {name: np.array(rows) for name, rows in scores.items()}, examples)


def _best_named(result: Result, phantom: Phantom) -> Result:
    """The published methods do not name their factors, so each gets the order that suits it."""
    if result.settings.is_auto:
        return result
    found, true = result.abundances[result.mask], phantom.abundances[result.mask]
    overlap = (true / np.linalg.norm(true, axis=0)).T @ (
        found / (np.linalg.norm(found, axis=0) + 1e-9)
    )
    # In SLMM the first factor is the one that varies.
    overlap[0, 0] += len(TISSUES) * (result.variability is not None)
    order = linear_sum_assignment(overlap, maximize=True)[1]
    return replace(
        result, abundances=result.abundances[..., order], factors=result.factors[:, order]
    )


def _methods(phantom: Phantom) -> dict[str, dict[str, Any]]:
    # The paper hands SLMM the simulated set from which the phantom's own TACs were drawn.
    k1, k2, k3, k4 = phantom.recipe.specific
    simulated = simulate_basis(
        phantom.clean, k1=k1, k2=k2, k3=(k3, phantom.recipe.highest_k3), k4=k4
    )
    true_basis = {"preset": "paper", "basis": simulated, "basis_scale": 1}
    return {
        "K-means": {"method": "kmeans"},
        "VCA": {"method": "vca"},
        "NMF": {"method": "nmf"},
        "LMM": {"method": "lmm", "preset": "paper"},
        "SLMM paper": {"preset": "paper"},
        "SLMM paper, true basis": true_basis,
        "SLMM paper, true basis, run on": true_basis | {"tolerance": 1e-4},
        "SLMM paper, true basis, VCA start": true_basis | {"start_method": "vca"},
        "SLMM auto": {},
    }
