"""A small drawn brain with FreeSurfer's labels, from which twins are made without outside data."""

from dataclasses import replace

import numpy as np
from simulated.scanner import Scanner
from simulated.twin import TwinRecipe

import napari_slmm as slmm
from napari_slmm.core.blood import InputFunction
from napari_slmm.simulation.kinetics import TwoTissueLookup

TIMING = slmm.Timing.parse("4x20, 2x50, 3x140, 5x600")
PARCELS = (6, 8, 9, 11, 15, 24, 28, 30)


def segmentation():
    """A folded cortex of 3 mm in 16 parcels, nuclei, ventricles, a cerebellum and a pons."""
    affine = np.eye(4)
    affine[:3, 3] = (-50, -60, -55)
    x, y, z = np.ogrid[-50:50, -60:60, -55:45]

    def radius(centre, half):
        offsets = zip((np.abs(x), y, z), centre, half, strict=True)
        return np.sqrt(sum(((at - middle) / size) ** 2 for at, middle, size in offsets))

    right = np.broadcast_to(x >= 0, (100, 120, 100))
    folds = 5 * np.sin(x / 3.2 + 1) * np.sin(y / 3.6) * np.sin(z / 3.0 + 2)
    depth = 40 * (1 - radius((0, 0, 5), (42, 52, 34))) + folds
    sector = ((np.arctan2(z - 5, y) + np.pi) / (2.001 * np.pi) * len(PARCELS)).astype(int)
    labels = np.where(radius((0, 0, 5), (46, 56, 38)) < 1, 257, 0)
    labels = np.where(depth > 0, np.take(PARCELS, sector) + np.where(right, 2000, 1000), labels)
    labels = np.where(depth > 3.5, np.where(right, 41, 2), labels)
    for sides, centre, half in (
        ((8, 47), (14, -24, -38), (17, 18, 12)),
        ((174, 174), (0, 2, -36), (9, 9, 13)),
        ((10, 49), (9, -10, 0), (7, 11, 8)),
        ((12, 51), (21, 12, 2), (5, 11, 7)),
        ((4, 43), (7, 10, 15), (4, 16, 5)),
    ):
        labels = np.where(radius(centre, half) < 1, np.where(right, sides[1], sides[0]), labels)
    return slmm.Volume(labels.astype(np.int16), affine, "gtmseg")


def twin_recipe(k3_sd=0.35, **changes):
    """Gray regions differ by 15 % in flow and 35 % in k3, and the scalp is bright."""
    rng, table = np.random.default_rng(3), TwoTissueLookup(InputFunction.built_in(), TIMING)

    def curve(k1, k2, k3):
        return table(np.array([k1]), np.array([k2]), np.array([k3]), 0.04)[0]

    curves = {label: curve(0.07, 0.085, 0.04) for label in (2, 41)}
    curves |= {24: curve(0.005, 0.02, 0), 257: curve(0.005, 0.02, 0), 174: curve(0.12, 0.1, 0.06)}
    curves |= {165: curve(0.03, 0.05, 0.03), 258: curve(0.05, 0.03, 0.04)}
    for pair in [(8, 47), (10, 49), (12, 51), *((1000 + n, 2000 + n) for n in PARCELS)]:
        flow, binding = np.exp(rng.normal(0, (0.15, k3_sd)))
        curves |= dict.fromkeys(pair, curve(0.16 * flow, 0.13 * flow, 0.05 * binding))
    usual = {"voxel_size": 2.5, "scanner": Scanner(counts=1e8)}
    return TwinRecipe(segmentation=segmentation(), curves=curves, timing=TIMING, **usual | changes)


def t1_of(labels):
    kinds = [np.isin(labels.data, one) for one in ([2, 41, 174], [0], [24, 257, 4, 43, 165])]
    return replace(labels, data=np.select(kinds, [1, 0, 0.2], 0.65).astype("f4"), name="t1")


def late_frames(scan, count):
    """As a static scan would have them, with no trace of the earlier ones."""
    timing = slmm.Timing(scan.timing.frame_start[-count:], scan.timing.frame_duration[-count:])
    return replace(scan, data=scan.data[..., -count:], timing=timing)
