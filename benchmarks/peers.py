"""Other tools, called as their own documentation has it, and the GTM in plain scipy."""

import numpy as np
from scipy import ndimage, sparse


def niftypad_srtm2(timing, reference, curves, k2prime):
    """DVR and R1 of curves (frames, n). NiftyPAD takes whole seconds, and rates per second."""
    from niftypad import basis, models, tac

    edges = np.rint([timing.frame_start, timing.frame_end]).astype(int)
    driver = tac.Ref(reference, edges)
    driver.interp_1()
    functions = basis.make_basis(
        driver.inputf1,
        edges,
        beta_lim=[0.002 / 60, 2 / 60],
        n_beta=160,
        w=timing.frame_duration,
        k2p=k2prime / 60,
    )
    fits = [models.srtmb_k2p_basis(curve, functions) for curve in curves.T]
    return np.array([[fit["bp"] + 1, fit["r1"]] for fit in fits]).reshape(-1, 2).T


def label_shares(labels, affine, scan):
    """The labels, and (voxels, labels): how much of each voxel they fill. The grids are aligned."""
    step, overlaps = np.linalg.inv(scan.affine) @ affine, []
    for axis, n in enumerate(scan.shape[:3]):
        size = step[axis, axis]
        starts = step[axis, 3] + size * (np.arange(labels.shape[axis]) - 0.5)
        covered = np.clip(np.arange(n + 1)[:, None] - 0.5 - starts, 0, size)
        overlaps.append(sparse.csr_array(np.diff(covered, axis=0).round(6).astype(np.float32)))
    mixing = sparse.kron(sparse.kron(overlaps[0], overlaps[1]), overlaps[2], "csr")
    voxels = np.flatnonzero(labels)
    present, column = np.unique(labels.ravel()[voxels], return_inverse=True)
    members = (np.ones(len(voxels), np.float32), (voxels, column))
    return present, (mixing @ sparse.csr_array(members, shape=(labels.size, len(present)))).tocsc()


def gtm(scan, labels, affine, widths):
    """For each FWHM, the curve of each label by the symmetric GTM. None gives plain means.

    `scan` is a nibabel image. This is the least-squares form that PETSurfer uses.
    """
    data, shape = np.asarray(scan.dataobj, np.float32), scan.shape[:3]
    present, shares = label_shares(labels, affine, scan)
    frames, found = data.reshape(-1, scan.shape[3]), {}
    for width in widths:
        if width is None:
            curves = shares.T @ frames / shares.sum(axis=0)[:, None]
        else:
            sigma = width / np.sqrt(8 * np.log(2)) / np.array(scan.header.get_zooms()[:3])
            columns = [_blurred(shares[:, [n]], shape, sigma) for n in range(len(present))]
            design = sparse.hstack(columns, "csc")
            curves = np.linalg.solve((design.T @ design).toarray(), design.T @ frames)
        found[width] = dict(zip(present.tolist(), curves, strict=True))
    return found


def rbv(scan, labels, affine, width, smoothing):
    """Region-based voxel-wise correction (Thomas et al. 2011): the GTM's TACs, and (x, y, z, t).

    The scan and the blurred regions are both smoothed first, or a voxel's DVR would be all noise.
    """
    curves = gtm(scan, labels, affine, [width])[width]
    shares = label_shares(labels, affine, scan)[1]
    per_mm = 1 / np.sqrt(8 * np.log(2)) / np.array(scan.header.get_zooms()[:3])
    corrected = np.empty(scan.shape, np.float32)
    for frame, levels in enumerate(np.maximum(list(curves.values()), 1e-6).T):
        sharp = (shares @ levels.astype(np.float32)).reshape(scan.shape[:3])
        expected = ndimage.gaussian_filter(sharp, np.hypot(width, smoothing) * per_mm)
        found = ndimage.gaussian_filter(scan.dataobj[..., frame], smoothing * per_mm)
        corrected[..., frame] = sharp * found / np.maximum(expected, 1e-9)
    return curves, corrected


def _blurred(column, shape, sigma):
    places = np.array(np.unravel_index(column.indices, shape))
    low = np.maximum(places.min(axis=1) - np.ceil(3.5 * sigma).astype(int), 0)
    high = np.minimum(places.max(axis=1) + np.ceil(3.5 * sigma).astype(int) + 1, shape)
    box = np.zeros(high - low, np.float32)
    box[tuple(places - low[:, None])] = column.data
    box = ndimage.gaussian_filter(box, sigma, truncate=3.5)
    kept = np.nonzero(box > 1e-4)
    rows = np.ravel_multi_index(kept + low[:, None], shape)
    return sparse.csc_array((box[kept], rows, [0, len(rows)]), shape=column.shape)
