"""Running a MeshNet: dilated 3 x 3 x 3 convolutions, as TensorFlow.js saves them.

Only the tiles of voxels that hold some of the brain and its margin are visited.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_slmm.kernels.threads import run_split
from napari_slmm.kernels.winograd import CHANNELS, TILE, G, read_tiles, write_tiles

# So few tiles stay in the cache.
_AT_ONCE = 24
# Progress is reported, and a run can be cancelled, this many times in a layer.
_PARTS = 6


@dataclass(frozen=True, eq=False)
class Convolution:
    """`kernel` is (3, 3, 3, inputs, outputs). An exponential linear unit follows it."""

    kernel: np.ndarray
    bias: np.ndarray
    dilation: int


@dataclass(frozen=True, eq=False)
class MeshNet:
    """The `layers`, and the `weights` (channels, classes) and `bias` that give the logits."""

    layers: list[Convolution]
    weights: np.ndarray
    bias: np.ndarray

    @classmethod
    def read(cls, folder: Path) -> "MeshNet":
        model = json.loads((folder / "model.json").read_bytes())
        [manifest] = model["weightsManifest"]
        values = np.fromfile(folder / manifest["paths"][0], "<f4")
        arrays = {}
        for entry in manifest["weights"]:
            own, values = np.split(values, [np.prod(entry["shape"])])
            arrays[entry["name"]] = own.reshape(entry["shape"])
        listed = model["modelTopology"]["model_config"]["config"]["layers"]
        *hidden, last = (layer["config"] for layer in listed[1:])
        layers = [
            Convolution(
                _padded(arrays[f"{convolution['name']}/kernel"], 3, 4),
                _padded(arrays[f"{convolution['name']}/bias"], 0),
                convolution["dilation_rate"][0],
            )
            for convolution in hidden[::2]
        ]
        weights = _padded(arrays[f"{last['name']}/kernel"][0, 0, 0], 0)
        return cls(layers, weights, arrays[f"{last['name']}/bias"])

    def features(
        self, image: np.ndarray, domain: np.ndarray, on_progress: Callable[[float], None]
    ) -> np.ndarray:
        """(voxels, channels) of the last layer, in the `domain`. Beyond that, all is zero."""
        margin = TILE * max(layer.dilation for layer in self.layers)
        count = int(np.count_nonzero(domain))
        # Row 0 stands for every voxel beyond the domain.
        rows = np.zeros(domain.shape, np.int32)
        rows[domain] = np.arange(1, count + 1)
        rows = np.pad(rows, margin)
        values, convolved = (np.zeros((count + 1, CHANNELS), np.float32) for _ in range(2))
        values[1:, 0] = image[domain]
        for done, layer in enumerate(self.layers):
            corners = _tile_corners(domain, layer.dilation) + margin
            for part, some in enumerate(np.array_split(corners, _PARTS)):
                on_progress((done + part / _PARTS) / len(self.layers))
                _convolve(layer, values, rows, some, convolved)
            values, convolved = convolved, values
        return values[1:]

    def logits(self, features: np.ndarray) -> np.ndarray:
        """(voxels, classes)."""
        return features @ self.weights + self.bias


def _tile_corners(domain: np.ndarray, dilation: int) -> np.ndarray:
    """(tiles, 3). A tile's voxels lie `dilation` apart, so that many tiles interlace."""
    span = TILE * dilation
    padded = np.pad(domain, [(0, -n % span) for n in domain.shape])
    split = [size for n in padded.shape for size in (n // span, TILE, dilation)]
    is_used = padded.reshape(split).max(axis=1).max(axis=3).max(axis=5)
    places = np.argwhere(is_used)
    return places[:, 0::2] * span + places[:, 1::2]


def _convolve(
    layer: Convolution, values: np.ndarray, rows: np.ndarray, corners: np.ndarray, out: np.ndarray
) -> None:
    strides = np.array(rows.strides) // rows.itemsize
    starts = (corners @ strides)[:, None]
    offsets = strides @ (np.indices((6, 6, 6)).reshape(3, -1) - 1) * layer.dilation
    kernel = np.einsum("ai,bj,ck,ijkpq->abcpq", G, G, G, layer.kernel, optimize=True)
    kernel = np.ascontiguousarray(kernel.reshape(-1, CHANNELS, CHANNELS), np.float32)

    def work(first: int, last: int) -> None:
        tiles, products = np.zeros((2, len(offsets), _AT_ONCE, CHANNELS), np.float32)
        for low in range(first * _AT_ONCE, last * _AT_ONCE, _AT_ONCE):
            seen = rows.take(starts[low : low + _AT_ONCE] + offsets)
            read_tiles(values, seen, tiles)
            write_tiles(np.matmul(tiles, kernel, out=products), layer.bias, seen, out)

    run_split(work, -(-len(corners) // _AT_ONCE))


def _padded(array: np.ndarray, *axes: int) -> np.ndarray:
    """With `CHANNELS` entries along these axes."""
    return np.pad(
        array, [(0, (CHANNELS - n) * (axis in axes)) for axis, n in enumerate(array.shape)]
    )
