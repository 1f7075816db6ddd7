"""Running a MeshNet: dilated 3 x 3 x 3 convolutions, as TensorFlow.js saves them.

Each convolution is Winograd's F(4, 3) along all three axes (Lavin and Gray, CVPR 2016), which
takes 216 products for a tile of 64 voxels in place of 1728, and only tiles that are wanted are
visited.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_slmm.kernels.threads import run_split

# With B, G and A as these, four outputs of a kernel g on six inputs d are A ((G g) * (B d)).
_B = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ],
    np.float32,
)
_G = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_A = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]], np.float32
)
_TILE = len(_A)
# So few tiles stay in the cache.
_AT_ONCE = 28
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
                arrays[f"{convolution['name']}/kernel"],
                arrays[f"{convolution['name']}/bias"],
                convolution["dilation_rate"][0],
            )
            for convolution in hidden[::2]
        ]
        weights = arrays[f"{last['name']}/kernel"][0, 0, 0]
        return cls(layers, weights, arrays[f"{last['name']}/bias"])

    def features(
        self, image: np.ndarray, domain: np.ndarray, on_progress: Callable[[float], None]
    ) -> np.ndarray:
        """(voxels, channels) of the last layer, in the `domain`. Beyond that, all is zero."""
        margin = _TILE * max(layer.dilation for layer in self.layers)
        count = int(np.count_nonzero(domain))
        # Row 0 stands for every voxel beyond the domain.
        rows = np.zeros(domain.shape, np.int32)
        rows[domain] = np.arange(1, count + 1)
        rows = np.pad(rows, margin)
        values = np.append(np.float32(0), image[domain].astype(np.float32))[:, None]
        for done, layer in enumerate(self.layers):
            corners = _tile_corners(domain, layer.dilation) + margin
            convolved = np.zeros((count + 1, len(layer.bias)), np.float32)
            for part, some in enumerate(np.array_split(corners, _PARTS)):
                on_progress((done + part / _PARTS) / len(self.layers))
                _convolve(layer, values, rows, some, convolved)
            convolved[0] = 0
            values = convolved
        return values[1:]

    def logits(self, features: np.ndarray) -> np.ndarray:
        """(voxels, classes)."""
        return features @ self.weights + self.bias


def _tile_corners(domain: np.ndarray, dilation: int) -> np.ndarray:
    """(tiles, 3). A tile's voxels lie `dilation` apart, so that many tiles interlace."""
    span = _TILE * dilation
    padded = np.pad(domain, [(0, -n % span) for n in domain.shape])
    split = [size for n in padded.shape for size in (n // span, _TILE, dilation)]
    is_used = padded.reshape(split).max(axis=1).max(axis=3).max(axis=5)
    places = np.argwhere(is_used)
    return places[:, 0::2] * span + places[:, 1::2]


def _convolve(
    layer: Convolution, values: np.ndarray, rows: np.ndarray, corners: np.ndarray, out: np.ndarray
) -> None:
    strides = np.array(rows.strides) // rows.itemsize
    starts = corners @ strides
    offsets = np.tensordot(strides, np.indices((6, 6, 6)) - 1, 1)[..., None] * layer.dilation
    kernel = np.einsum("ai,bj,ck,ijkpq->abcpq", _G, _G, _G, layer.kernel, optimize=True)
    kernel = np.ascontiguousarray(kernel, np.float32)

    def work(first: int, last: int) -> None:
        for low in range(first * _AT_ONCE, last * _AT_ONCE, _AT_ONCE):
            seen = rows.take(starts[low : low + _AT_ONCE] + offsets)
            tiles = _along_axes(_B, values.take(seen, axis=0))
            tiles = _along_axes(_A, tiles @ kernel)
            tiles += layer.bias
            out[seen[1:-1, 1:-1, 1:-1]] = np.maximum(tiles, np.exp(np.minimum(tiles, 0)) - 1)

    run_split(work, -(-len(corners) // _AT_ONCE))


def _along_axes(matrix: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """The matrix applied along each of the first three axes."""
    size, rest = len(matrix), tiles.shape[3:]
    for done in range(3):
        tiles = matrix @ tiles.reshape(size**done, matrix.shape[1], -1)
    return tiles.reshape(size, size, size, *rest)
