"""Which files make up a study's scans, and which go with each. Nothing is unmixed here."""

import json
from pathlib import Path

import numpy as np
import pytest
from conftest import write_image

import napari_slmm as slmm
from napari_slmm.group.participants import Participants
from napari_slmm.pipeline.batch.naming import rename_for_petfit
from napari_slmm.pipeline.batch.scans import template_of
from napari_slmm.pipeline.batch.study import plan_study
from napari_slmm.quantification.files import is_quantity_file

EARLY = {"FrameTimesStart": [0, 60], "FrameDuration": [60, 840], "InjectionStart": 0}
LATE = EARLY | {"FrameTimesStart": [2100, 2700], "FrameDuration": [600, 600]}
LATE_BY_OWN_CLOCK = LATE | {"FrameTimesStart": [0, 600], "InjectionStart": -2100}


def touch(root, name, kind="pet"):
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    return write_image(
        root.joinpath(*folders, kind, f"{name}.nii"), np.ones((2, 2, 2), "f4"), np.eye(4)
    )


def add_scan(root, name, sidecar=EARLY):
    touch(root, f"{name}_pet").with_suffix(".json").write_text(json.dumps(sidecar))


def planned(root, filters=None, roi_optional=False, **options):
    template = template_of(options, None, analyse=False, roi_optional=roi_optional)
    return {one.name: one for one in plan_study(root, root / "out", template, [], filters).chosen}


def at(time):
    return {"TimeZero": time}


@pytest.mark.parametrize(
    ("first", "second", "is_one"),
    [
        (EARLY, LATE, True),
        (EARLY | at("10:00:00"), LATE | at("10:00:00"), True),
        (EARLY | at("23:50:00"), LATE_BY_OWN_CLOCK | at("00:25:00"), True),
        (EARLY | at("00:00:00"), LATE_BY_OWN_CLOCK | at("00:00:00"), True),
        (EARLY | at("10:00:00"), LATE | at("14:00:00"), False),
        (EARLY | {"InjectedRadioactivity": 300}, LATE | {"InjectedRadioactivity": 410}, False),
        (EARLY, EARLY, False),
        (EARLY, {}, False),
    ],
)
def test_runs_are_joined_only_if_they_are_of_one_injection(tmp_path, first, second, is_one):
    add_scan(tmp_path, "sub-1_run-1", first)
    add_scan(tmp_path, "sub-1_run-2", second)
    scans = planned(tmp_path)
    assert list(scans) == (["sub-1_pet"] if is_one else ["sub-1_run-1_pet", "sub-1_run-2_pet"])
    assert len({one.scan.injection for one in scans.values()}) == len(scans)
    assert list(planned(tmp_path, {"run": "2"})) == ["sub-1_run-2_pet"]


def test_two_injections_of_two_runs_in_two_reconstructions(tmp_path):
    for rec in "ab":
        for run, (frames, time) in enumerate(
            [(EARLY, "14:00"), (LATE, "14:00"), (EARLY, "09:00"), (LATE, "09:00")], 1
        ):
            add_scan(tmp_path, f"sub-1_rec-{rec}_run-{run}", frames | at(time))
    numbers = {name: one.scan.injection.number for name, one in planned(tmp_path).items()}
    assert numbers == {
        f"sub-1_rec-{rec}_run-{runs}_pet": number
        for rec in "ab"
        for runs, number in (("1+2", 2), ("3+4", 1))
    }


def test_blood_follows_the_injection(tmp_path):
    for name in ("sub-1_rec-a", "sub-1_rec-b", "sub-2_run-1", "sub-2_run-2", "sub-3_run-1"):
        add_scan(tmp_path, name)
    add_scan(tmp_path, "sub-3_run-2", LATE)
    for name in ("sub-1_rec-a", "sub-2", "sub-3_run-1", "sub-3_run-2"):
        for hidden in ("", "._"):
            (tmp_path / name[:5] / f"pet/{hidden}{name}_recording-manual_blood.tsv").touch()
    scans = planned(tmp_path, model="ma1")
    tables = {
        name: [Path(t).name[:11] for t in one.plan.quantify.blood] for name, one in scans.items()
    }
    assert tables["sub-1_rec-b_pet"] == ["sub-1_rec-a"]
    assert tables["sub-3_pet"] == ["sub-3_run-1", "sub-3_run-2"]
    failing = {name for name, one in scans.items() if "several injections" in (one.fault or "")}
    assert failing == {"sub-2_run-1_pet", "sub-2_run-2_pet"}
    assert not planned(tmp_path, {"run": "1"}, model="ma1")["sub-2_run-1_pet"].fault


def test_bloodstreams_analysis_is_found_if_there_is_only_one(tmp_path):
    add_scan(tmp_path, "sub-1_ses-a")
    folder = tmp_path / "derivatives/bloodstream"
    tables = [folder / name / "sub-1/ses-a/pet/sub-1_ses-a_inputfunction.tsv" for name in "AB"]
    tables[0].parent.mkdir(parents=True)
    tables[0].touch()
    assert planned(tmp_path, blood=folder)["sub-1_ses-a_pet"].plan.quantify.blood == [
        str(tables[0])
    ]
    tables[1].parent.mkdir(parents=True)
    tables[1].touch()
    with pytest.raises(slmm.InputError, match="holds the analyses A and B"):
        planned(tmp_path, blood=folder)


def test_a_file_of_one_session_drives_no_other(tmp_path):
    for session in "ab":
        add_scan(tmp_path, f"sub-1_ses-{session}")
    touch(tmp_path, "sub-1_ses-a_mask", "anat")
    touch(tmp_path, "sub-1_ses-a_T1w", "anat")
    roi = "sub-{sub}/ses-a/anat/sub-{sub}_ses-a_mask.nii"

    def faults(**options):
        return [one.fault for one in planned(tmp_path, **options).values()]

    own, other = faults(roi=roi)
    assert own is None and "is named for ses-a, and this scan is of ses-b" in other
    assert faults(roi=roi, segment=True) == [None, None]
    touch(tmp_path, "sub-1_ses-b_T1w", "anat")
    assert "named for ses-a" in faults(roi=roi, segment=True)[1]
    assert "named for ses-a" in faults(blood="sub-{sub}_ses-a_blood.tsv")[1]


def test_a_derivatives_labels_are_those_of_the_scans_session(tmp_path):
    (tmp_path / "dataset_description.json").write_text('{"DatasetType": "derivative"}')
    for session in "abc":
        add_scan(tmp_path, f"sub-1_ses-{session}_space-T1w")
    for session in "ab":
        write_image(
            tmp_path / f"sub-1/anat/sub-1_ses-{session}_dseg.nii", np.ones((2, 2, 2)), np.eye(4)
        )
    found = [one.plan.inputs.anatomy for one in planned(tmp_path).values()]
    assert [one and Path(one).name for one in found] == [
        "sub-1_ses-a_dseg.nii",
        "sub-1_ses-b_dseg.nii",
        None,
    ]


def test_an_optional_mask_that_is_only_misnamed_is_no_lack_of_one(tmp_path):
    for label in "123":
        add_scan(tmp_path, f"sub-{label}")
    options = {"roi": "masks/{sub}.nii", "roi_optional": True}
    with pytest.raises(slmm.InputError, match="No scan at all has a lesion mask"):
        planned(tmp_path, **options)
    for name in ("1.nii", "3.nii.gz"):
        write_image(tmp_path / "masks" / name, np.ones((2, 2, 2)), np.eye(4))
    marked, control, misnamed = planned(tmp_path, **options).values()
    assert marked.plan.inputs.roi and not (control.plan.inputs.roi or control.fault)
    assert "but there is 3.nii.gz" in misnamed.fault


def test_petfits_tables_agree_with_their_folder(tmp_path):
    add_scan(tmp_path, "sub-1_space-T1w_desc-preproc")
    [entry] = planned(tmp_path).values()
    (draft := tmp_path / "draft").mkdir()
    (draft / "sub-1_pvc-slmm_seg-aseg_desc-slmm_tacs.tsv").touch()
    rename_for_petfit(entry, draft)
    [name] = (path.name for path in draft.iterdir())
    assert set(entry.out.name.split("_")[:-1]) <= set(name.split("_")) and "seg-aseg" in name
    assert is_quantity_file(name) and not is_quantity_file("sub-1_seg-gtm_desc-preproc_tacs.tsv")


def test_a_sessions_date_is_found_wherever_bids_has_it(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\nsub-1\nsub-2\n")
    for session, more in {
        "a": {},
        "b": {},
        "c": {"ScanDate": "2003-01-01"} | at("10:00"),
        "d": {},
    }.items():
        add_scan(tmp_path, f"sub-1_ses-{session}", EARLY | more)
    add_scan(tmp_path, "sub-2")
    tables = {
        "sub-1/sub-1_sessions.tsv": "session_id\tacq_time\na\t2001-01-01T09:00Z\nd\t03/04/2004\n",
        "sub-1/ses-b/sub-1_ses-b_scans.tsv": "filename\tacq_time\npet/b_pet.nii\t2002-01-01\n",
        "sub-2/sub-2_sessions.tsv": "",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    table = Participants.read(tmp_path)
    scans = list(planned(tmp_path).values())[:4]
    dates = [one.scan.date(table.date_of("1", one.session), [tmp_path]) for one in scans]
    assert [one and (one.year, one.hour) for one in dates] == [
        (2001, 9),
        (2002, 0),
        (2003, 10),
        None,
    ]
    damaged, unclear = table.warnings
    assert "sub-2_sessions.tsv is empty" in damaged and "'03/04/2004' were not used" in unclear
