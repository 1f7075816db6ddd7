"""Commands that overwrite their outputs, and are killed or run out of disk meanwhile."""

import subprocess
import sys

import pytest
from conftest import t1_of_head, write_image

import napari_slmm as slmm
from napari_slmm.io import atomic
from napari_slmm.io.atomic import remove_leftovers
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.quantification import files

FAULTY = """
import itertools, os, resource, signal, sys
from napari_slmm.cli import main
fault, moves = sys.argv.pop(1), itertools.count()
def strike(event, arguments):
    if event in ("os.mkdir", "os.rename") and ".partial" in str(arguments):
        if fault == "full":
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        elif event == "os.rename" and next(moves) == int(fault):
            os._exit(9)
sys.addaudithook(strike)
main(sys.argv[1:])
"""


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path: path.stat().st_mtime_ns for path in paths if ".partial" not in str(path)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "out", "moves"),
    [
        (("realign", "pet.nii"), "still.nii.gz", ("1", "5")),
        (("register", "t1.nii", "--to", "pet.nii", "--also", "lesion.nii"), "moved", ("0", "1")),
    ],
)
def test_old_and_new_files_never_stand_together(
    run_cli, head, tmp_path, monkeypatch, command, out, moves
):
    monkeypatch.chdir(tmp_path)
    t1 = t1_of_head(head)
    for name, image in {"pet": head.scan.data, "t1": t1, "lesion": head.outline > 0}.items():
        write_image(tmp_path / f"{name}.nii", image, head.scan.affine)
    (tmp_path / "pet.json").write_text(sidecar_json(head.scan))
    (folder := tmp_path / "out").mkdir()
    command = (*command, "--out", str(folder / out), "--overwrite")
    assert run_cli(*command)[0] == 0

    for fault in ("full", *moves):
        old = files_in(folder)
        done = subprocess.run([sys.executable, "-c", FAULTY, fault, *command], capture_output=True)
        if fault == "full":
            assert done.returncode == 2 and b"Cannot write" in done.stderr
            assert files_in(folder) == old
        else:
            assert done.returncode == 9
            assert len({old[path] == time for path, time in files_in(folder).items()}) <= 1
        remove_leftovers(folder, folder / out)
        found = files_in(folder)
        assert set(found) == set(old) and len({old[path] == found[path] for path in old}) == 1


def test_tables_that_another_run_saved_meanwhile_are_not_replaced(result, tmp_path, monkeypatch):
    first, second = (slmm.quantify(result, model=model) for model in ("logan", "suvr"))
    write = files.write_quantities

    def write_slowly(found, draft):
        write(found, draft)
        if found is first:
            second.save(tmp_path / "out")

    monkeypatch.setattr(files, "write_quantities", write_slowly)
    with pytest.raises(slmm.InputError, match="already holds"):
        first.save(tmp_path / "out")
    assert slmm.load_quantities(tmp_path / "out").model.name == "suvr"


def test_tables_are_saved_again_after_a_kill_among_the_last_moves(result, tmp_path):
    folder = slmm.quantify(result).save(tmp_path / "out")
    (folder / "figures").mkdir()
    # What such a kill leaves: the manifest has gone, and the new files wait with their journal.
    staging = folder / f".out.0123abcd{atomic.PARTIAL}"
    (staging / "new").mkdir(parents=True)
    (folder / "quantification.json").rename(staging / "new/quantification.json")
    atomic.write_journal(staging, [])
    slmm.quantify(result, model="suvr").save(folder, overwrite=True)
    assert slmm.load_quantities(folder).model.name == "suvr" and (folder / "figures").is_dir()
