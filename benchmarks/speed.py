"""Speed and memory, as ratios within one run: python benchmarks/speed.py [--large]."""

import argparse
import hashlib
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np
from head_family import load_head
from measuring import MIB, SLMM, hardware, run_process, seconds, show
from scipy import ndimage
from sklearn.decomposition import NMF

import napari_slmm as slmm
from napari_slmm.core import threads
from napari_slmm.core.grid import FWHM_PER_SIGMA
from napari_slmm.core.spaces import SubjectImages
from napari_slmm.io.images.nifti import write_nifti
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.kernels.threads import run_split
from napari_slmm.pipeline.steps.prepare import prepare
from napari_slmm.simulation.phantom import Recipe, make_phantom, score
from napari_slmm.unmixing.estimate import Estimate
from napari_slmm.unmixing.published.palm import solve_palm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from oracle import Oracle

USUAL = Recipe(
    shape=(128, 128, 90), voxel_size=(2, 2, 2), schedule="6x10, 8x30, 4x60, 5x120, 8x300"
)
LARGE = replace(
    USUAL, shape=(256, 256, 207), voxel_size=(1, 1, 0.87), schedule=f"{USUAL.schedule}, 2x300"
)
# Passes over one float32 row of the mask in a PALM iteration with L frames, K = 4 and Nv = 1:
# the scan twice, and about 110 reads and writes of maps, neighbours and reduced data.
_PASSES_BESIDE_THE_SCAN = 110


def write_case(recipe, folder):
    phantom = make_phantom(recipe)
    scan = phantom.scan()
    write_nifti(folder / "pet.nii.gz", scan.data, scan.grid)
    write_nifti(folder / "roi.nii.gz", phantom.roi.data, scan.grid)
    (folder / "pet.json").write_text(sidecar_json(scan))
    options = ["--roi", folder / "roi.nii.gz", "--fwhm", recipe.fwhm, "--out", folder / "out"]
    return phantom, scan, [*SLMM, "unmix", folder / "pet.nii.gz", *options, "--overwrite"]


def whole_command(label, phantom, scan, command, repeats):
    elapsed, peak = np.median([run_process(command)[:2] for _ in range(repeats)], axis=0)
    errors = astuple(score(slmm.load_result(command[-2]), phantom))
    show(f"{label}: whole command", f"{elapsed:.2f} s")
    show(f"{label}: NMSE", ", ".join(f"{error:.3f}" for error in errors))
    show(
        f"{label}: peak memory",
        f"{peak:.0f} MiB, with a scan of {scan.data.nbytes / MIB:.0f}",
    )
    return elapsed


def head(folder):
    """The whole command on a 2 mm head, against nibabel's loading of the same file."""
    made, fwhm = load_head(200)
    scan, images = made.scan, {"pet": made.scan.data, "roi": made.outline, **made.mri}
    for name, image in images.items():
        write_nifti(folder / f"{name}.nii.gz", image.astype(np.float32), scan.grid)
    (folder / "pet.json").write_text(sidecar_json(scan))
    alone = [*SLMM, "unmix", folder / "pet.nii.gz", "--roi", folder / "roi.nii.gz", "--fwhm", fwhm]
    alone += ["--out", folder / "out", "--overwrite"]
    maps = [f"--tissue-map={name}={folder / name}.nii.gz" for name in ("gray", "white")]
    run_process(alone)
    for name, command in (("PET alone", alone), ("with MRI maps", [*alone, *maps])):
        load = seconds(lambda: nibabel.load(folder / "pet.nii.gz").get_fdata(), 5)
        elapsed, peak = np.median([run_process(command)[:2] for _ in range(5)], axis=0)
        show(
            f"Head of {' x '.join(map(str, scan.data.shape))}, {name}",
            f"{elapsed:.1f} s, {elapsed / load:.1f} loads of {load:.2f} s; {peak:.0f} MiB, with a "
            f"scan of {scan.data.nbytes / MIB:.0f}",
        )


def palm_iteration(scan, phantom):
    options = {"mask": phantom.brain, "fwhm": USUAL.fwhm, "preset": "paper"}
    start = slmm.initialize(scan, phantom.roi, **options)
    setup = prepare(
        scan, SubjectImages(mask=phantom.brain), slmm.Settings(fwhm=USUAL.fwhm, preset="paper")
    )
    observation, maps = setup.observation, setup.pack(start.abundances)
    factors = start.factors / observation.scale[:, None]
    components = start.basis.components / np.linalg.norm(start.basis.components)
    first = Estimate(factors, maps, components, np.zeros_like(maps[:1]))
    options = {"alpha": 0.01, "beta": 0.01, "lambda_": 0.02, "tolerance": 0, "max_iterations": 100}
    fast = seconds(lambda: solve_palm(observation, first, **options)) / 100
    sigma = observation.psf / FWHM_PER_SIGMA / observation.domain.spacing
    oracle = Oracle(
        observation.data.astype(float), observation.domain.mask, sigma, factors, components
    )
    literal = seconds(lambda: oracle.iterate(factors, maps.astype(float), first.variability), 1)
    show(
        "One paper iteration",
        f"{1000 * fast:.1f} ms, {literal / fast:.0f} times the oracle's speed",
    )

    moved = (2 * scan.n_frames + _PASSES_BESIDE_THE_SCAN) * 4 * observation.domain.size
    count = threads.thread_count()
    source, target = np.ones((2, count, 2**26), np.float32)
    with ThreadPoolExecutor(count) as pool:
        bandwidth = 2 * source.nbytes / seconds(lambda: list(pool.map(np.copyto, target, source)))
    show(
        "Its memory traffic", f"{moved / fast / 1e9:.0f} GB/s; a copy reaches {bandwidth / 1e9:.0f}"
    )
    return lambda: solve_palm(observation, first, **options)


def solver_seconds(scan, phantom):
    times = []

    def note(progress):
        if progress.objective is not None:
            times.append(time.perf_counter())

    slmm.unmix(scan, phantom.roi, fwhm=USUAL.fwhm, progress=note)
    return times[-1] - times[0]


def thread_gain(measure):
    usual, times = threads.thread_count(), {1: [], 2: []}
    for count in (1, 2) * 5:
        threads.set_thread_count(count)
        times[count].append(measure())
    threads.set_thread_count(usual)
    return f"{np.median(times[1]) / np.median(times[2]):.2f} times"


def hashing_seconds():
    """Work that shares nothing, to show what the machine's second core is worth just now."""
    block = bytes(2**20)

    def hash_blocks(first, last):
        for _ in range(first, last):
            hashlib.sha256(block)

    return seconds(lambda: run_split(hash_blocks, 1000), 1)


def longest_silence(scan, phantom):
    """Cancel takes effect at the next report."""
    times = [time.perf_counter()]
    slmm.unmix(
        scan, phantom.roi, fwhm=USUAL.fwhm, progress=lambda _: times.append(time.perf_counter())
    )
    return f"{np.diff([*times, time.perf_counter()]).max():.2f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also ten times the data (8 GiB)")
    large = parser.parse_args().large
    warnings.simplefilter("ignore")
    print(hardware())
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        head(folder)
        phantom, scan, command = write_case(USUAL, folder)
        run_process(command)
        usual = whole_command("128 x 128 x 90 x 31", phantom, scan, command, 5)
        exact, sigma = scan.data.astype(float), USUAL.fwhm / FWHM_PER_SIGMA / scan.grid.voxel_size
        blur = seconds(lambda: ndimage.gaussian_filter(exact, (*sigma, 0)))
        show("One blur", f"{blur:.2f} s, so the command takes {usual / blur:.1f} blurs")
        voxels = np.maximum(scan.data[slmm.load_result(folder / "out").mask], 0)
        nmf = seconds(lambda: NMF(4, random_state=0).fit_transform(voxels))
        show(
            "scikit-learn's NMF, the fit alone",
            f"{nmf:.2f} s; the command takes {usual / nmf:.2f} of it",
        )
        cold, peak, said = run_process(command, NUMBA_CACHE_DIR=str(folder / "cache"))
        show(
            "First run",
            f"{cold - usual:.1f} s more, {peak:.0f} MiB. It says: {said.splitlines()[0]}",
        )
        palm = palm_iteration(scan, phantom)
        show("Two threads against one, paper", thread_gain(lambda: seconds(palm, 1)))
        show("Two threads against one, auto", thread_gain(lambda: solver_seconds(scan, phantom)))
        show("Two threads against one, plain hashing", thread_gain(hashing_seconds))
        show("Longest wait for Cancel", longest_silence(scan, phantom))
        if large:
            phantom, scan, command = write_case(LARGE, folder)
            elapsed = whole_command("256 x 256 x 207 x 33", phantom, scan, command, 1)
            show("Ten times the data", f"{elapsed / usual:.1f} times the time")
            show("Longest wait for Cancel there", longest_silence(scan, phantom))


if __name__ == "__main__":
    main()
