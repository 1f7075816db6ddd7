"""Twins of two people. Seeds below 200 have served development, and the rest only reporting."""

import csv
import pickle
from dataclasses import dataclass

from platformdirs import user_cache_path
from public_data import needed
from simulated.scanner import Scanner
from simulated.twin import TwinRecipe, make_twin

import napari_slmm as slmm
from napari_slmm.io.tables.tacs import read_tacs

CACHE = user_cache_path("napari-slmm") / "benchmark-twins"
# The voxel size in mm, and the scanner.
SCANNERS = {
    "usual": (2.0, Scanner()),
    "few counts": (2.4, Scanner(counts=1e8, iterations=3, filter_fwhm=4.0)),
    "many counts": (2.0, Scanner(counts=1e9, iterations=6, detector_fwhm=3.0, filter_fwhm=2.0)),
    "resolution modelling": (2.2, Scanner(modelled_fwhm=4.0, iterations=5)),
    "back-projection": (3.0, Scanner(iterations=0, detector_fwhm=5.0)),
}


@dataclass(frozen=True)
class Spec:
    """`curves` are 'own' or 'TSPO'."""

    subject: str
    curves: str
    case: str
    scanner: str
    seed: int
    visit: int = 0

    def __str__(self):
        return f"{self.subject} {self.curves} {self.case} {self.scanner} {self.seed}.{self.visit}"


def family(subject, seed):
    """The subtle rise and the retest are set against the second twin, which shares their seed."""
    cases = [(curves, "healthy", scanner) for scanner in SCANNERS for curves in ("own", "TSPO")]
    cases += [("TSPO", "stroke", "usual"), ("own", "stroke", "resolution modelling")]
    cases += [("TSPO", "plaques", "usual")] * 2 + [("TSPO", "flow", "usual")]
    specs = [Spec(subject, *case, seed + number) for number, case in enumerate(cases)]
    again = [("subtle", 1), ("healthy", 2)]
    return specs + [Spec(subject, "TSPO", case, "usual", seed + 1, visit) for case, visit in again]


DEVELOPMENT, REPORT = family("sub-002", 0), family("sub-018", 200)


def draw_recipe(spec):
    with needed("twins/gtmseg_dseg.tsv").open() as file:
        labels = {row["name"]: int(row["index"]) for row in csv.DictReader(file, delimiter="\t")}
    own = f"twins/{spec.subject}_ses-baseline_pvc-agtm_tacs.tsv"
    table = read_tacs(needed(own if spec.curves == "own" else "tacs/ds005619_tacs.tsv"))
    voxel_size, scanner = SCANNERS[spec.scanner]
    return TwinRecipe(
        segmentation=slmm.load_image(needed(f"twins/{spec.subject}_gtmseg.nii.gz")),
        curves={label: table.tacs[name] for name, label in labels.items()},
        timing=table.timing,
        is_corrected=spec.curves == "own",
        case=spec.case,
        voxel_size=voxel_size,
        scanner=scanner,
        seed=spec.seed,
        visit=spec.visit,
    )


def load_twin(spec):
    """Delete CACHE after changing the simulation."""
    return cached(spec, lambda: make_twin(draw_recipe(spec)))


def cached(name, make):
    path = CACHE / f"{name}.pickle"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(pickle.dumps(make()))
        path.with_suffix(".part").rename(path)
    return pickle.loads(path.read_bytes())
