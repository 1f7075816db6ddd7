import csv
import gc
import os
import pickle
import socket
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from drawn_head import twin_recipe
from filelock import FileLock
from hypothesis import HealthCheck, settings
from public_data import DATA
from simulated.head import HeadRecipe, make_head
from simulated.twin import make_twin
from toy_network import write_thresholds

import napari_slmm as slmm
from napari_slmm.cli import main
from napari_slmm.io.saved.documents import sidecar_json
from napari_slmm.preparation.segmentation import weights
from napari_slmm.simulation.phantom import Recipe, make_phantom

pytest_plugins = ["viewer_user"]
os.environ.setdefault("NAPARI_CONFIG", "")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# With napari loaded, each full collection takes half a second.
gc.set_threshold(50_000)

SMALL = Recipe(shape=None, voxel_size=(4.0, 4.0, 4.0), fwhm=5.0)
HEAD = HeadRecipe(voxel_size=3.5, schedule="6x15, 3x30, 3x120, 3x320, 5x600", seed=50)
# The blur that takes this head's truth nearest to its scan.
HEAD_FWHM = 5.7


def read_tsv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def write_image(path, data, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    values = data.astype(np.uint8) if data.dtype == bool else data
    nibabel.Nifti1Image(values, affine).to_filename(path)
    return path


def with_scan_record(result, **changes):
    """As if its scan had had another name, path or tracer."""
    scan = replace(result.provenance.scan, **changes)
    return replace(result, provenance=replace(result.provenance, scan=scan))


def t1_of_head(head):
    return head.parts["white"] + 0.6 * head.parts["gray"] + 0.8 * head.parts["soft"]


class PublicData:
    """A folder whose test skips if a file is missing. A name may lack its ending."""

    def __truediv__(self, name):
        if not any(DATA.glob(f"{name}*")):
            pytest.skip(f"{name} is not among the data that benchmarks/public_data.py has fetched.")
        return DATA / name


@pytest.fixture(scope="session")
def shared():
    return PublicData()


@pytest.fixture(scope="session")
def phantom():
    return make_phantom(SMALL)


@pytest.fixture(scope="session")
def scan(phantom):
    return phantom.scan()


@pytest.fixture(scope="session")
def given(phantom):
    """What a user knows beside the scan."""
    return {"roi": phantom.roi, "mask": phantom.brain, "fwhm": SMALL.fwhm}


@pytest.fixture(scope="session")
def result(scan, given):
    return slmm.unmix(scan, **given)


@pytest.fixture(scope="session")
def made_once(tmp_path_factory, worker_id):
    """What takes long to make is made by one worker, and read by the other."""
    own = tmp_path_factory.getbasetemp()

    def get(name, make):
        path = (own if worker_id == "master" else own.parent) / f"{name}.pickle"
        with FileLock(f"{path}.lock"):
            if not path.exists():
                path.write_bytes(pickle.dumps(make()))
        return pickle.loads(path.read_bytes())

    return get


@pytest.fixture(scope="session")
def head(made_once):
    """A head with a stroke, through the simulated scanner."""
    return made_once("head", lambda: make_head(HEAD))


@pytest.fixture(scope="session")
def guided(head):
    return slmm.unmix(head.scan, head.roi, tissue_maps=head.tissue_maps, fwhm=HEAD_FWHM)


@pytest.fixture(scope="session")
def twin(made_once):
    """A small twin with a stroke."""
    return made_once("twin", lambda: make_twin(twin_recipe(case="stroke")))


@pytest.fixture(scope="session")
def healthy(made_once):
    return made_once("healthy", lambda: make_twin(twin_recipe(seed=1)))


@pytest.fixture(scope="session")
def unmixed_twin(twin):
    return slmm.unmix(twin.scan, twin.outline, anatomy=twin.labels)


@pytest.fixture(scope="session")
def on_disk(tmp_path_factory, phantom, scan):
    """A folder with pet.nii.gz and its sidecar, lesion.nii.gz and brain.nii.gz."""
    folder = tmp_path_factory.mktemp("phantom")
    images = {"pet": scan.data, "lesion": phantom.roi.data, "brain": phantom.brain.data}
    for name, data in images.items():
        write_image(folder / f"{name}.nii.gz", data, scan.affine)
    (folder / "pet.json").write_text(sidecar_json(scan))
    return folder


@pytest.fixture
def run_cli(capsys):
    """Run `slmm`, and return its exit status, standard output and standard error."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Viewers share a screen and a clipboard, and a file's tests their fixtures."""
    for item in items:
        is_first = "make_napari_viewer" in item.fixturenames or item.path.stem.startswith(
            "test_study"
        )
        group = "viewer" if is_first else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))
        if "shared" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def offline(tmp_path_factory):
    """No test touches the user's cache, or fetches weights but from a server of its own."""
    with pytest.MonkeyPatch.context() as patch, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        patch.delenv("SLMM_MODELS", raising=False)
        patch.setenv("SLMM_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("SLMM_MODELS_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@pytest.fixture
def toy_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(weights, "DIGESTS", write_thresholds(tmp_path / "models"))
    monkeypatch.setenv("SLMM_MODELS", str(tmp_path / "models"))
