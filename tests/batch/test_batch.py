import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pytest
from conftest import read_tsv, write_image
from distributed import Client, LocalCluster, WorkerPlugin

import napari_slmm as slmm
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.pipeline.analysis import Plan
from napari_slmm.pipeline.batch import runner
from napari_slmm.pipeline.batch.study import plan_study
from napari_slmm.pipeline.batch.task import Outcome

ROI = "masks/sub-{sub}_ses-{ses}_lesion.nii.gz"


def make_study(root, phantom, on_disk, count):
    (root / "masks").mkdir(parents=True)
    shutil.copy(on_disk / "pet.json", root / "pet.json")
    for number in range(1, count + 1):
        folder = root / f"sub-{number}/ses-a/pet"
        folder.mkdir(parents=True)
        image = nibabel.Nifti1Image(phantom.scan(number).data, phantom.clean.affine)
        image.to_filename(folder / f"sub-{number}_ses-a_pet.nii")
        shutil.copy(on_disk / "lesion.nii.gz", root / ROI.format(sub=number, ses="a"))
    return root


def command(root, out, *options):
    return [
        sys.executable,
        "-m",
        "napari_slmm",
        "batch",
        root,
        out,
        "--roi",
        ROI,
        "--fwhm",
        "5",
        *options,
    ]


def statuses(out):
    return {row["participant_id"]: row["status"] for row in read_tsv(out / "summary.tsv")}


def finished(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("sub-*/*/pet/sub-*/result.json")}


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return value


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local) as client,
    ):
        yield client


@pytest.mark.slow
def test_bad_scans_are_reported_and_only_changes_are_redone(
    phantom, on_disk, tmp_path, scheduler, run_cli
):
    root, out = make_study(tmp_path / "study", phantom, on_disk, 4), tmp_path / "out"
    os.truncate(root / "sub-3/ses-a/pet/sub-3_ses-a_pet.nii", 5000)
    (root / "sub-2/sub-2_pet.json").write_text('{"ImageDecayCorrected": false}')
    nibabel.load(on_disk / "brain.nii.gz").to_filename(root / "sub-4/ses-a/pet/sub-4_ses-a_pet.nii")

    local = subprocess.run(command(root, out), capture_output=True, text=True)
    assert local.returncode == 1 and "cut off" in local.stderr and "4/4" in local.stderr
    assert list(statuses(out).values()) == ["done", "done", "failed", "static"]
    index = (out / "index.html").read_text()
    assert index.index("sub-3") < index.index("sub-2") < index.index("sub-1")
    assert (out / "sub-1/ses-a/pet/sub-1_ses-a_slmm/report.html").exists()
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"

    def again(*options):
        remote = ("--scheduler", scheduler.scheduler.address)
        return run_cli(*command(root, out, *remote, *options)[3:])[0], list(statuses(out).values())

    (root / "sub-2/sub-2_pet.json").unlink()
    assert again("--participant-label", "sub-1", "2") == (0, ["unchanged", "done"])
    (out / "sub-2/ses-a/pet/sub-2_ses-a_slmm/mask.nii.gz").unlink()
    assert again("--participant-label", "2") == (0, ["unchanged", "done"])
    basis = slmm.simulate_basis(slmm.Timing.parse("40x90")).save(tmp_path / "basis.json")
    assert again("--participant-label", "1", "--basis", basis) == (0, ["done", "unchanged"])
    assert "resampled" in " ".join(slmm.load_result(out / "sub-1/ses-a/pet/sub-1_ses-a_slmm").notes)


def hold_before_saving(scheduler, gates):
    """A worker writes its pid into a scan's gate, and waits with its draft until that is gone."""

    def hold(event, arguments):
        if event == "os.rename" and (gate := gates.get(Path(arguments[1]).name)) and gate.exists():
            gate.write_text(str(os.getpid()))
            while gate.exists():
                time.sleep(0.01)

    class Holding(WorkerPlugin):
        def setup(self, worker):
            sys.addaudithook(hold)

    for gate in gates.values():
        gate.touch()
    scheduler.register_plugin(Holding())


@pytest.mark.slow
def test_a_killed_worker_and_an_interrupt_lose_nothing(phantom, on_disk, tmp_path, scheduler):
    root, out = make_study(tmp_path / "study", phantom, on_disk, 6), tmp_path / "out"
    remote = command(root, out, "--scheduler", scheduler.scheduler.address)
    # A shell makes what it starts in the background deaf to interrupts.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    first, last = tmp_path / "first", tmp_path / "last"
    hold_before_saving(scheduler, {"sub-1_ses-a_slmm": first, "sub-6_ses-a_slmm": last})
    with subprocess.Popen(remote, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as run:
        worker = int(wait_for(first.read_text))
        assert list(out.glob("sub-1/*/pet/.*.partial"))
        os.kill(worker, signal.SIGKILL)
        first.unlink()
        wait_for(lambda: len(finished(out)) >= 2)
        run.send_signal(signal.SIGINT)
        assert "Interrupted" in run.communicate(timeout=600)[1]
    last.unlink()
    assert run.returncode == 130 and "not run" in statuses(out).values()
    kept = finished(out)

    assert subprocess.run(remote, capture_output=True).returncode == 0
    assert kept.items() <= finished(out).items() and not list(out.rglob("*.partial"))
    for number in range(1, 7):
        single = slmm.unmix(
            root / f"sub-{number}/ses-a/pet/sub-{number}_ses-a_pet.nii", phantom.roi, fwhm=5
        )
        batched = slmm.load_result(out / f"sub-{number}/ses-a/pet/sub-{number}_ses-a_slmm")
        assert np.array_equal(batched.abundances, single.abundances)


def test_the_local_cluster_fits_cores_and_memory(phantom, on_disk, tmp_path, monkeypatch):
    root = make_study(tmp_path / "study", phantom, on_disk, 3)
    entries = plan_study(root, tmp_path / "out", Plan(), []).chosen
    monkeypatch.setattr(runner, "CPU_COUNT", 8)
    for free_mib, size in ((10**5, (3, 2)), (1000, (2, 4)), (100, (1, 8))):
        monkeypatch.setattr(runner, "available_bytes", lambda mib=free_mib: mib * 2**20)
        assert runner.local_size(entries, None) == size


def test_a_study_that_cannot_start_is_refused(phantom, on_disk, tmp_path, run_cli):
    root, out = make_study(tmp_path / "study", phantom, on_disk, 1), tmp_path / "out"
    cases = {
        "holds no sub-": (root / "masks", out),
        "not be the data set itself": (root, root),
        "no PET scan of participant 9": (root, out, "--participant-label", 9),
        "'{subject}'": (root, out, "--roi", "{subject}.nii"),
        "does not exist": (root, out, "--mask", "nowhere.nii"),
    }
    for cause, arguments in cases.items():
        status, _, err = run_cli("batch", *arguments)
        assert status == 2 and cause in err and not out.exists()


@pytest.mark.slow
def test_a_scan_that_kills_its_worker_fails_alone(phantom, on_disk, tmp_path, monkeypatch):
    def process(entry, threads, redo):
        if entry.participant == "1":
            time.sleep(0.5)
            os._exit(1)
        return Outcome(entry.name, entry.folder, "static")

    monkeypatch.setattr(runner, "process", process)
    root = make_study(tmp_path / "study", phantom, on_disk, 3)
    study = plan_study(root, tmp_path / "out", Plan(), [])
    outcomes = runner.run_study(study, None, 1, redo=False, notify=print)
    assert [one.status for one in sorted(outcomes, key=lambda one: one.scan)] == [
        *("failed", "static", "static")
    ]


@pytest.mark.slow
def test_petprep_as_input_gives_a_valid_quantified_derivative(
    head, tmp_path, scheduler, run_cli, monkeypatch
):
    raw, affine = tmp_path / "raw", head.scan.affine
    root, out = raw / "derivatives/petprep", raw / "derivatives/slmm"
    for space in ("T1w", "MNI152NLin2009cAsym"):
        name = f"sub-1_trc-pk_run-1_space-{space}_desc-preproc_pet.nii"
        write_image(root / "sub-1/pet" / name, head.scan.data, affine)
    images = {"label-GM_probseg": head.mri["gray"], "label-WM_probseg": head.mri["white"]}
    for name, image in (images | {"trc-pk_run-1_space-T1w_mask": head.outline > 0}).items():
        write_image(root / f"sub-1/anat/sub-1_{name}.nii.gz", image, affine)
    (root / "dataset_description.json").write_text('{"DatasetType": "derivative"}')
    (raw / "sub-1/pet").mkdir(parents=True)
    (raw / "sub-1/pet/sub-1_trc-pk_run-1_pet.json").write_text(sidecar_json(head.scan))

    roi = "sub-{sub}/anat/sub-{sub}_trc-{trc}_run-{run}_space-T1w_mask.nii.gz"
    options = ("--roi", roi, "--quantify", "--scheduler", scheduler.scheduler.address)
    chosen = ("participant", "--participant_label", "1", "--filter", "trc=pk")
    assert run_cli("batch", root, out, *chosen, *options)[0] == 0
    rows = {row["status"]: row for row in read_tsv(out / "summary.tsv")}
    assert "space-MNI" in rows["left out"]["messages"]
    result = slmm.load_result(out / rows["done"]["folder"])
    assert result.timing.matches(head.scan.timing) and result.diagnostics["guided_by_anatomy"]
    lesion = read_tsv(out / "lesions.tsv")[0]
    assert (lesion["participant_id"], lesion["binds"]) == ("sub-1", "true")
    status, _, err = run_cli("batch", root, out, "--filter", "trc=pib", *options)
    assert status == 2 and "No scan passes" in err

    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    verdict = subprocess.run(["bids-validator-deno", out], capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stdout + verdict.stderr


def test_an_output_folder_of_the_first_release_resumes(tmp_path, scheduler, run_cli):
    root = shutil.copytree(Path(__file__).parents[1] / "saved/version-1/study", tmp_path / "study")
    before = finished(out := root / "derivatives/slmm")
    options = ("--roi", ROI, "--fwhm", 8, "--scheduler", scheduler.scheduler.address)
    status, _, err = run_cli("batch", root, out, *options)
    assert (status, statuses(out)) == (0, {"sub-1": "unchanged"}) and "Version 0.1.0" in err
    assert finished(out) == before != {}
