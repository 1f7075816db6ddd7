import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_slmm.kernels.domain import Domain
from napari_slmm.kernels.scaled_frames import ScaledFrames


@given(seed=st.integers(0, 1000), depth=st.integers(1, 20))
def test_they_stand_for_the_packed_frames_also_with_empty_planes_and_nan(seed, depth):
    rng = np.random.default_rng(seed)
    mask = (rng.random((depth, 5, 6)) < 0.5) & (rng.random((depth, 1, 1)) < 0.5)
    mask[-1, 2, 3] = True
    domain, scale = Domain(mask, np.ones(3)), rng.uniform(1, 3, 7)
    frames = rng.random((7, *mask.shape), np.float32)[:, ::-1]
    is_void = rng.random(mask.shape) < 0.2
    frames[2, is_void] = np.nan
    scaled = ScaledFrames(domain, frames, scale, domain.pack(~is_void).astype(np.float32))
    whole = np.where(is_void, 0, frames)[:, mask] / scale[:, None]
    matrix, voxels = rng.random((3, 7)), rng.integers(domain.size, size=4)
    np.testing.assert_allclose(scaled[1:5], whole[1:5], rtol=1e-5)
    np.testing.assert_allclose(scaled.at(voxels), whole[:, voxels], rtol=1e-5)
    np.testing.assert_allclose(scaled.combined(matrix), matrix @ whole, rtol=1e-5)
