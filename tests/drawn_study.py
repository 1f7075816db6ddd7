"""A study of small drawn twins: four controls, one of them scanned twice, and a patient."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import nibabel
from drawn_head import twin_recipe
from simulated.scanner import Scanner
from simulated.twin import make_twin

from napari_slmm.cli import main
from napari_slmm.io.saved.documents import sidecar_json

SCANS = [("01", 0), ("01", 1), ("02", 0), ("03", 0), ("04", 0), ("05", 0)]
TABLE = "participant_id\tgroup\tage\n" + "".join(
    f"sub-0{n}\t{'control' if n < 5 else 'patient'}\t{30 + 7 * n}\n" for n in range(1, 6)
)
OPTIONS = ("--anatomy", "labels/{sub}_{ses}.nii.gz", "--reference-labels", "8,47", "--workers", "1")


def run_study(root):
    """Write it, and run both levels into root/out."""
    for label, visit in SCANS:
        case, scanner = "subtle" if label == "05" else "healthy", Scanner(counts=4e8)
        recipe = twin_recipe(0.1, case=case, seed=int(label), visit=visit, scanner=scanner)
        # As under a TSPO tracer, the thalami bind most.
        curves = recipe.curves | dict.fromkeys((10, 49), twin_recipe().curves[1030])
        twin = make_twin(replace(recipe, curves=curves, voxel_size=3.5))
        pet = Path(root, f"sub-{label}/ses-{visit}/pet/sub-{label}_ses-{visit}_pet.nii")
        for path, image in (
            (pet, twin.scan),
            (root / f"labels/{label}_{visit}.nii.gz", twin.labels),
        ):
            path.parent.mkdir(parents=True, exist_ok=True)
            nibabel.Nifti1Image(image.data, image.affine).to_filename(path)
        pet.with_suffix(".json").write_text(sidecar_json(replace(twin.scan, tracer="[11C]PBR28")))
    (root / "participants.tsv").write_text(TABLE)
    with suppress(SystemExit):
        main(
            [
                "batch",
                str(root),
                str(root / "out"),
                "group",
                "--controls",
                "group=control",
                *OPTIONS,
            ]
        )
    return root
