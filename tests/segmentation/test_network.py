import functools
import http.server
import threading

import numpy as np
import pytest
from scipy import ndimage
from toy_network import write_network, write_thresholds

import napari_slmm as slmm
from napari_slmm.core.progress import DOWNLOADING, reporting_to
from napari_slmm.core.threads import set_thread_count, thread_count
from napari_slmm.io.saved import cache
from napari_slmm.preparation.segmentation import weights
from napari_slmm.preparation.segmentation.network import MeshNet


def plainly(layers, image, domain):
    values = (image * domain)[None]
    for kernel, bias, dilation in layers:
        spread = np.zeros((2 * dilation + 1,) * 3 + kernel.shape[3:])
        spread[::dilation, ::dilation, ::dilation] = kernel
        sums = [
            sum(
                ndimage.correlate(one, spread[..., i, o], mode="constant")
                for i, one in enumerate(values)
            )
            for o in range(len(bias))
        ]
        values = np.array(sums) + bias[:, None, None, None]
        values = np.where(values > 0, values, np.expm1(values)) * domain
    return values[:, domain].T


@pytest.mark.parametrize("seed", range(3))
def test_the_network_is_its_plain_convolutions_on_any_number_of_threads(seed, tmp_path):
    rng = np.random.default_rng(seed)
    layers = [
        (rng.normal(0, 0.2, (3, 3, 3, inputs, 3)), rng.normal(0, 0.3, 3), dilation)
        for inputs, dilation in ((1, 1), (3, 2), (3, 4), (3, 1))
    ]
    write_network(tmp_path / "net", layers, (np.eye(3), np.zeros(3)))
    image = rng.random(rng.integers(9, 30, 3))
    domain = ndimage.gaussian_filter(rng.standard_normal(image.shape), 3) > -0.01
    found, before = [], thread_count()
    for count in (1, 2):
        set_thread_count(count)
        found.append(MeshNet.read(tmp_path / "net").features(image, domain, lambda _: None))
    set_thread_count(before)
    assert np.array_equal(*found)
    assert np.allclose(found[0][:, :3], plainly(layers, image, domain), atol=2e-3)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The folder that a server on loopback offers, and the paths that it was asked for."""
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    monkeypatch.setattr(weights, "DIGESTS", write_thresholds(tmp_path / "upstream"))
    handler = functools.partial(Handler, directory=tmp_path / "upstream")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        monkeypatch.setenv("SLMM_MODELS_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("SLMM_CACHE", str(tmp_path / "cache"))
        yield tmp_path / "upstream" / weights.MODEL, asked
        server.shutdown()


def test_the_weights_are_fetched_once_and_that_is_said_first(served):
    upstream, asked = served
    said = []
    with reporting_to(lambda now: said.append((now.stage, len(asked)))):
        folder = weights.weights_folder()
        assert weights.weights_folder() == folder
    assert said[0] == (DOWNLOADING, 0) and len(asked) == 2
    assert (folder / "model.bin").read_bytes() == (upstream / "model.bin").read_bytes()
    (folder / "model.bin").write_bytes(b"cut off")
    assert not weights.has_weights()
    assert weights.weights_folder() == folder and weights.has_weights()


@pytest.mark.parametrize(
    ("content", "cause"), [(b"other", "wrong checksum"), (None, "answered 404")]
)
def test_other_weights_are_refused_and_not_kept(served, tmp_path, content, cause):
    path = served[0] / "model.bin"
    path.write_bytes(content) if content else path.unlink()
    with pytest.raises(slmm.InputError, match=f"{cause}.*SLMM_MODELS"):
        weights.weights_folder()
    assert [one.name for one in (tmp_path / "cache").rglob("*") if one.is_file()] == ["model.json"]


def test_a_folder_of_weights_is_checked_and_nothing_is_fetched(served, monkeypatch):
    folder, asked = served
    monkeypatch.setenv("SLMM_MODELS", str(folder.parent))
    (folder / "model.json").write_bytes(
        (folder / "model.json").read_bytes().replace(b"\n", b"\r\n")
    )
    assert weights.weights_folder() == folder
    (folder / "model.bin").unlink()
    with pytest.raises(slmm.InputError, match=r"model\.bin is missing"):
        weights.weights_folder()
    assert not asked


def test_a_cache_that_is_damaged_or_cannot_be_written_costs_only_time(tmp_path, monkeypatch):
    calls = []

    def get():
        return cache.cached("kind", "key", lambda: calls.append(1) or {"a": np.arange(3)})[
            "a"
        ].tolist()

    monkeypatch.setenv("SLMM_CACHE", str(tmp_path))
    assert get() == get() == [0, 1, 2] and len(calls) == 1
    (tmp_path / "kind" / "key.npz").write_bytes(b"PK\x03\x04 and no more")
    assert get() == get() == [0, 1, 2] and len(calls) == 2
    monkeypatch.setenv("SLMM_CACHE", str(tmp_path / "kind" / "key.npz"))
    assert get() == [0, 1, 2] and len(calls) == 3
