"""From files to the tables, beside nibabel's reading and the GTM in plain SciPy.

python benchmarks/tables_speed.py [still | checks | moved | from_t1 | large] [--development]
"""

import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np
from measuring import MIB, SLMM, chosen_part, hardware, run_process, seconds, show
from motion_screen import moved as with_motion
from scipy import ndimage
from twin_family import DEVELOPMENT, REPORT, T1_DEVELOPMENT, T1_REPORT, load_mri, load_twin

from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.preparation.displacement import head_centre
from napari_slmm.preparation.frames import Overview

PEER = """
import sys, nibabel, numpy
sys.path.insert(0, sys.argv[1])
import peers
scan, labels = map(nibabel.load, sys.argv[2:])
peers.gtm(scan, numpy.asarray(labels.dataobj), labels.affine, [6.5])
"""
TABLES = "slmm analyse --no-report"
ROUNDS = 3
MOVED_MM = 5.0


def write_case(folder, scan, twin, mri=None):
    images = {"pet": scan, "gtmseg": twin.labels, "lesion": twin.outline}
    if mri is not None:
        images |= {"t1": mri.t1, "lesion": mri.lesion}
    (folder / "lesion.nii.gz").unlink(missing_ok=True)
    for name, image in images.items():
        if image is not None:
            values = image.data.view(np.uint8) if image.data.dtype == bool else image.data
            nibabel.Nifti1Image(values, image.affine).to_filename(folder / f"{name}.nii.gz")
    (folder / "pet.json").write_text(sidecar_json(scan))


def analyse(folder, *options, anatomy=("--anatomy", "gtmseg.nii.gz")):
    roi = ["--roi", folder / "lesion.nii.gz"] if (folder / "lesion.nii.gz").exists() else []
    given = [folder / "pet.nii.gz", anatomy[0], folder / anatomy[1], *roi]
    return [*SLMM, "analyse", *given, "--out", folder / "out", "--overwrite", *options]


def measure(name, folder, ways, rounds=ROUNDS):
    """By way: its time in reads, and its peak memory. Each round times the reading between them."""
    found, reads = {way: [] for way in ways}, []
    for _ in range(rounds):
        for way, command in ways.items():
            reads.append(seconds(lambda: nibabel.load(folder / "pet.nii.gz").get_fdata(), 1))
            with TemporaryDirectory() as empty:
                found[way].append(run_process(command, SLMM_CACHE=empty)[:2])
    read, medians = np.median(reads), {way: np.median(runs, axis=0) for way, runs in found.items()}
    figures = (
        f"{way}: {elapsed:.1f} s, {elapsed / read:.1f} reads, {peak:.0f} MiB"
        for way, (elapsed, peak) in medians.items()
    )
    show(name, " | ".join([f"a read: {read:.2f} s", *figures]))
    return {way: (elapsed / read, peak, elapsed) for way, (elapsed, peak) in medians.items()}


def over_twins(specs, prepare):
    """`prepare` writes a twin's files into a folder, and gives the commands to time."""
    found = {}
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for spec in specs:
            ways = prepare(spec, folder)
            if not found:
                run_process(next(iter(ways.values())))
            found[spec] = measure(spec, folder, ways)
    for way in ways:
        reads = {spec: figures[way][0] for spec, figures in found.items()}
        worst = max(reads, key=reads.get)
        median = np.median(list(reads.values()))
        show(way, f"{median:.1f} reads at the median, and {reads[worst]:.1f} on {worst}")


def still_twins(is_development):
    """A healthy twin on each other scanner, and the strokes and plaques of two people."""
    first, other = (DEVELOPMENT, T1_DEVELOPMENT[4:]) if is_development else (REPORT, T1_REPORT)
    return [first[n] for n in (3, 4, 9, 10, 11, 12)] + other[2:4]


def still(is_development):
    def prepare(spec, folder):
        write_case(folder, (twin := load_twin(spec)).scan, twin)
        files = (folder / "pet.nii.gz", folder / "gtmseg.nii.gz")
        return {
            TABLES: analyse(folder, "--no-report"),
            "with the report": analyse(folder),
            "GTM in SciPy": [sys.executable, "-c", PEER, Path(__file__).parent, *files],
        }

    over_twins(still_twins(is_development), prepare)


def checks(is_development):
    """Their share of the command. On one thread, no other work hides them or is counted in."""
    shares = {}
    with TemporaryDirectory() as temporary:
        folder, script = Path(temporary), Path(__file__).with_name("timed_checks.py")
        for spec in still_twins(is_development):
            write_case(folder, (twin := load_twin(spec)).scan, twin)
            command = [sys.executable, script, *analyse(folder, "--no-report")[len(SLMM) :]]
            runs = [run_process(command, NUMBA_NUM_THREADS="1") for _ in range(ROUNDS)]
            shares[spec] = np.median([float(said.split()[-1]) / whole for whole, _, said in runs])
            show(spec, f"{shares[spec]:.0%}")
    worst, median = max(shares, key=shares.get), np.median(list(shares.values()))
    show("The checks", f"{median:.0%} at the median, and {shares[worst]:.0%} on {worst}")


def moved(is_development):
    def prepare(spec, folder):
        twin, rng = load_twin(spec), np.random.default_rng(spec.seed)
        centre = head_centre(Overview.of(twin.scan))
        write_case(folder, with_motion(twin.scan, centre, "drift", rng, MOVED_MM), twin)
        return {"with motion": analyse(folder, "--no-report")}

    first, other = (DEVELOPMENT, T1_DEVELOPMENT[4:]) if is_development else (REPORT, T1_REPORT)
    over_twins([first[10], first[11], other[2]], prepare)


def from_t1(is_development):
    """Registered and segmented anew each time, and with the report."""

    def prepare(spec, folder):
        write_case(folder, (twin := load_twin(spec)).scan, twin, load_mri(spec))
        return {"from a raw T1": analyse(folder, anatomy=("--mri", "t1.nii.gz"))}

    specs = T1_DEVELOPMENT if is_development else T1_REPORT
    over_twins([specs[2], specs[3], specs[-2]], prepare)


def ten_times(scan):
    """On voxels of a tenth the volume, each with some noise of its own."""
    zoom, rng = 10 ** (1 / 3), np.random.default_rng(0)
    frames = [
        ndimage.zoom(frame, zoom, order=1, grid_mode=True, mode="nearest")
        for frame in np.moveaxis(scan.data, 3, 0)
    ]
    for frame in frames:
        frame *= 1 + 0.1 * rng.standard_normal(frame.shape, np.float32)
    steps = np.divide(scan.data.shape[:3], frames[0].shape)
    finer = nibabel.affines.from_matvec(np.diag(steps), (steps - 1) / 2)
    return replace(scan, data=np.stack(frames, axis=3), affine=scan.affine @ finer)


def large(is_development):
    twin, times = load_twin((DEVELOPMENT if is_development else REPORT)[10]), []
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for scan, rounds in ((twin.scan, ROUNDS), (ten_times(twin.scan), 1)):
            write_case(folder, scan, twin)
            name = f"{' x '.join(map(str, scan.data.shape))}, {scan.data.nbytes / MIB:.0f} MiB"
            ways = {TABLES: analyse(folder, "--no-report")}
            times.append(measure(name, folder, ways, rounds)[TABLES][2])
    show("Ten times the data", f"{times[1] / times[0]:.1f} times the time")


if __name__ == "__main__":
    run_chosen, is_development = chosen_part(__doc__, still, checks, moved, from_t1, large)
    print(hardware())
    run_chosen(is_development)
