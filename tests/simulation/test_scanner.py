import numpy as np
import pytest
from conftest import HEAD_FWHM

from napari_slmm.simulation.anatomy import blurred


def test_the_scanner_keeps_the_activity_and_adds_realistic_noise(head):
    seen, true = head.scan.data, head.activity
    assert seen.min() >= 0
    assert seen[..., 8:].sum() == pytest.approx(true[..., 8:].sum(), rel=0.05)
    noise = seen[..., -1] - blurred(true[..., -1], HEAD_FWHM, head.scan.grid)
    assert noise[head.brain].std() > 1.5 * noise[head.parts["soft"] > 0.9].std()
    assert np.corrcoef(noise[head.brain], np.roll(noise, 1, axis=0)[head.brain])[0, 1] > 0.1


def test_the_head_breaks_the_mixing_model(head):
    healthy_gray = (head.parts["gray"] > 0.95) & (head.excess == 0)
    uptake = head.activity[healthy_gray, -1]
    assert 0.05 < uptake.std() / uptake.mean() < 0.25
    assert np.abs(head.mri["gray"] - head.parts["gray"]).max() > 0.3
