import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from napari_slmm.core.grid import Grid, resample, resample_sparse


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("dtype", "order"), [(np.uint8, 0), (np.float32, 1), (bool, 1)])
def test_visiting_only_the_box_around_paint_changes_no_voxel(seed, dtype, order):
    rng = np.random.default_rng(seed)
    source = Grid((24, 20, 16), from_matvec(np.diag([-1.0, 1.0, 1.5]), [12, -10, -12]))
    turned = Rotation.from_rotvec(rng.uniform(-0.4, 0.4, 3)).as_matrix()
    target = Grid((14, 14, 14), from_matvec(2 * turned, turned @ rng.uniform(-15, -11, 3)))
    paint, corner = np.zeros(source.shape, dtype), rng.integers(0, 11, 3)
    paint[tuple(slice(low, low + 7) for low in corner)] = rng.integers(1, 4)

    expected = resample(paint, source, target, order=order)
    expected = expected >= 0.5 if dtype is bool else expected
    assert expected.any()
    np.testing.assert_allclose(
        resample_sparse(paint, source, target, order=order), expected, atol=1e-3
    )
    assert not resample_sparse(np.zeros_like(paint), source, target, order=order).any()
