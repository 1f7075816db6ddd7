"""The default on scanner-simulated heads, beside RBV: python benchmarks/heads.py [SEED...]."""

import argparse
import warnings
from collections import defaultdict

import numpy as np
from head_family import load_head
from measuring import hardware, show
from simulated.head_scoring import rbv, score_head, squared_error

import napari_slmm as slmm

WAYS = ("PET alone", "With MRI maps")


def scores(head, fwhm):
    peer = squared_error(head, rbv(head, fwhm)[head.brain])
    for way, maps in zip(WAYS, (None, head.tissue_maps), strict=True):
        result = slmm.unmix(head.scan, head.roi, tissue_maps=maps, fwhm=fwhm)
        found = score_head(result, head)
        found["error"] /= peer
        if "dice" in found:
            found[f"dice_{head.recipe.lesion}"] = found.pop("dice")
        if maps:
            found["measured_fwhm"] = (result.diagnostics["measured_fwhm"] or np.nan) / fwhm
        doubted = any("PSF" in text or "motion" in text for text in result.warnings)
        yield way, found | {"warns_of_psf_or_motion": float(doubted)}, result.warnings


def wrong_psf(seeds):
    """How often a PSF that is stated 30 % too narrow or too wide is noticed."""
    noticed = defaultdict(int)
    for seed in seeds:
        head, fwhm = load_head(seed)
        for way, maps in zip(WAYS, (None, head.tissue_maps), strict=True):
            for factor in (0.7, 1.3):
                options = {"tissue_maps": maps, "fwhm": factor * fwhm}
                doubts = slmm.unmix(head.scan, head.roi, **options).warnings
                noticed[f"{way}, stated {factor} times"] += any("PSF" in text for text in doubts)
    for case, count in noticed.items():
        show(case, f"{count} of {len(seeds)}")


def main(seeds):
    figures = defaultdict(lambda: defaultdict(list))
    for seed in seeds:
        head, fwhm = load_head(seed)
        for way, found, doubts in scores(head, fwhm):
            cells = ", ".join(f"{name} {value:.2f}" for name, value in found.items())
            show(f"{seed} {head.recipe.lesion}, {way}", f"{cells} {' '.join(doubts)}")
            for name, value in found.items():
                figures[name][way].append(value)
    show("Median (range)", " | ".join(WAYS))
    for name, by_way in figures.items():
        spans = (np.nanquantile(by_way[way] or [np.nan], [0.5, 0, 1]) for way in WAYS)
        show(name, " | ".join("{:.2f} ({:.2f} to {:.2f})".format(*span) for span in spans))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(200, 224))
    parser.add_argument(
        "--wrong-psf", action="store_true", help=wrong_psf.__doc__.replace("%", "%%")
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    (wrong_psf if arguments.wrong_psf else main)(arguments.seeds)
