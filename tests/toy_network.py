"""Networks in the layout of brainchop's, small enough to be written here."""

import json
from hashlib import sha256

import numpy as np

from napari_slmm.preparation.segmentation import classes, weights


def write_network(folder, layers, last):
    """`layers` are (kernel, bias, dilation), and `last` is (weights, bias). Gives the digests."""
    listed, arrays = [{"config": {"name": "input"}}], {}
    for number, (kernel, bias, dilation) in enumerate(layers):
        listed.append({"config": {"name": f"conv{number}", "dilation_rate": [dilation] * 3}})
        listed.append({"config": {"name": f"activation{number}", "activation": "elu"}})
        arrays |= {f"conv{number}/kernel": kernel, f"conv{number}/bias": bias}
    listed.append({"config": {"name": "output"}})
    arrays |= {"output/kernel": last[0][None, None, None], "output/bias": last[1]}
    entries = [{"name": name, "shape": one.shape} for name, one in arrays.items()]
    model = {
        "modelTopology": {"model_config": {"config": {"layers": listed}}},
        "weightsManifest": [{"paths": ["model.bin"], "weights": entries}],
    }
    files = {
        "model.json": json.dumps(model, indent=1).encode(),
        "model.bin": b"".join(one.astype("<f4").tobytes() for one in arrays.values()),
    }
    folder.mkdir(parents=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return {name: sha256(content).hexdigest() for name, content in files.items()}


def write_thresholds(models):
    """A network that goes by brightness alone: nothing, then one parcel, then white matter."""
    kernel = np.zeros((3, 3, 3, 1, 1))
    kernel[1, 1, 1] = 1
    slopes, biases = np.zeros((1, len(classes.LABELS))), np.full(len(classes.LABELS), -60.0)
    for row, slope, bias in ((0, 0, 0), (classes.FIRST_PARCEL, 30, -19), (1, 60, -48.5)):
        slopes[0, row], biases[row] = slope, bias
    return write_network(models / weights.MODEL, [(kernel, np.zeros(1), 1)], (slopes, biases))
