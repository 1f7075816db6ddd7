"""Twins of four people. Seeds below 200 have served development, and the rest only reporting."""

import csv
import pickle
from dataclasses import dataclass, replace

import numpy as np
from platformdirs import user_cache_path
from public_data import needed
from scipy import ndimage
from simulated.scanner import Scanner
from simulated.twin import TwinRecipe, make_twin
from simulated.twin_disease import STROKES
from simulated.twin_mri import raw_mri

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


# These two have an aparc+aseg, and no curves of their own.
WITHOUT_GTMSEG = ("sub-01", "subject1")


def with_t1(subject, seed):
    """The twins that are analysed from their person's T1."""
    cases = [("own", "healthy", "usual"), ("TSPO", "healthy", "usual")]
    cases += [("TSPO", "stroke", "usual"), ("own", "stroke", "resolution modelling")]
    cases += [("TSPO", case, "usual") for case in (*STROKES[1:], "plaques")]
    return [Spec(subject, *case, seed + number) for number, case in enumerate(cases)]


T1_DEVELOPMENT = with_t1("sub-002", 20)[:4] + with_t1("sub-01", 40)
T1_REPORT = with_t1("subject1", 220) + with_t1("sub-018", 240)[:4]


def freesurfers_labels(subject):
    if subject not in WITHOUT_GTMSEG:
        return slmm.load_image(needed(f"twins/{subject}_gtmseg.nii.gz"))
    given = slmm.load_image(needed(f"t1/{subject}_dseg.nii.gz"))
    # As in a gtmseg, the corpus callosum and dark spots are the white matter of their side.
    is_white = np.isin(given.data, (77, *range(251, 256)))
    nearest = ndimage.distance_transform_edt(~np.isin(given.data, (2, 41)), return_indices=True)[1]
    return replace(given, data=np.where(is_white, given.data[tuple(nearest)], given.data))


def stripped_t1(subject):
    return slmm.load_image(needed(f"t1/{subject}_T1w.nii.gz"))


def load_mri(spec):
    def make():
        return raw_mri(draw_recipe(spec), stripped_t1(spec.subject), load_twin(spec).outline)

    return cached(f"{spec} T1", make)


def draw_recipe(spec):
    with needed("twins/gtmseg_dseg.tsv").open() as file:
        labels = {row["name"]: int(row["index"]) for row in csv.DictReader(file, delimiter="\t")}
    measured_in = "sub-002" if spec.subject in WITHOUT_GTMSEG else spec.subject
    own = f"twins/{measured_in}_ses-baseline_pvc-agtm_tacs.tsv"
    table = read_tacs(needed(own if spec.curves == "own" else "tacs/ds005619_tacs.tsv"))
    voxel_size, scanner = SCANNERS[spec.scanner]
    return TwinRecipe(
        segmentation=freesurfers_labels(spec.subject),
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
