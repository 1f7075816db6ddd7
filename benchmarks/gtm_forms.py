"""`--pvc gtm` beside the two matrices that PETPVC's source defines, with ITK's blur as it has it.

python benchmarks/gtm_forms.py
"""

import nibabel
import numpy as np
import SimpleITK
from measuring import show
from peers import label_shares
from simulated import twin_scoring as scoring
from twin_family import REPORT, load_twin

import napari_slmm as slmm
from napari_slmm.core.grid import FWHM_PER_SIGMA

FWHM = 6.5


def blurred(share, spacing):
    image = SimpleITK.GetImageFromArray(share.T)
    image.SetSpacing(spacing.tolist())
    wider = SimpleITK.DiscreteGaussian(image, (FWHM / FWHM_PER_SIGMA) ** 2)
    return SimpleITK.GetArrayFromImage(wider).T.ravel()


def main():
    twin = load_twin(REPORT[1])
    scan, scored = twin.scan, scoring.scored_labels(twin)
    image = nibabel.Nifti1Image(scan.data, scan.affine)
    labels, shares = label_shares(twin.labels.data, twin.labels.affine, image)
    sharp = shares.toarray().T
    sharp = np.vstack([sharp, 1 - sharp.sum(axis=0)])
    seen = np.array([blurred(one.reshape(scan.grid.shape), scan.grid.voxel_size) for one in sharp])
    reference = scoring.CEREBELLAR_CORTEX
    rows = slmm.quantify(scan, pvc="gtm", fwhm=FWHM, atlas=twin.labels, reference_labels=reference)
    ours = {row["label"]: row["dvr"] for row in rows.regions}
    true = scoring.logan(twin, twin.regions, twin.regions)
    show("Ours: error", f"{scoring.Score.of(scored, true, ours).rms:.1%}")
    frames = scan.data.reshape(-1, scan.n_frames)
    for name, sampling in (("Labbe", seen.astype(float)), ("Rousset", sharp.astype(float))):
        solved = np.linalg.solve(sampling @ seen.T, sampling @ frames)
        curves = dict(zip(labels.tolist(), solved, strict=False))
        theirs = scoring.logan(twin, curves, curves)
        error, apart = (scoring.Score.of(scored, one, theirs).rms for one in (true, ours))
        show(f"{name}: error, and difference from ours", f"{error:.1%}, {apart:.1%}")


if __name__ == "__main__":
    main()
