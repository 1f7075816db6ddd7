import numpy as np
import pytest

import napari_slmm as slmm
from napari_slmm.io.tables.label_names import label_names, read_label_names
from napari_slmm.io.tables.label_sets import named_set, usual_sets

NAMES = {10: "Left thalamus", 12: "Area 17"}
TABLES = {
    "BIDS": "index\tname\tcolor\n10\tLeft thalamus\t#00ff00\n12\tArea 17\t#ff0000",
    "another heading": "index\tlabel\n10\tLeft thalamus\n12\tArea 17",
    "label is the number": "Label,Region\n10,Left thalamus\n12,Area 17",
    "no header": "10,Left thalamus\n12,Area 17",
    "name first": "Left thalamus\t10\nArea 17\t12",
    "spaces": "10 Left thalamus\n12 Area 17",
    "Slicer": "# No. Name R G B A\n10  Left thalamus\t0 118 14 0\n12  Area 17\t236 13 176 0",
    "ITK-SNAP": '# ITK-SnAP\n 10 255 0 0 1 1 1 "Left thalamus"\n 12 0 9 0 0.5 1 1 "Area 17"',
    "FSLeyes": "10 0.0 0.46 0.05 Left thalamus\n12 0.9 0.05 0.7 Area 17",
    "CAT12": "ROIid;ROIabbr;ROIname\n10;lTha;Left thalamus\n12;A17;Area 17",
    "Workbench": "Left thalamus\n10 0 118 14 255\nArea 17\n12 236 13 176 255",
    "JSON": '{"labels": {"Left thalamus": 10, "Area 17": 12}}',
    "FSL": '<?xml version="1.0" encoding="ISO-8859-1"?><atlas><header><type>Probabilistic</type>'
    '</header><data><label index="9">Left thalamus</label><label index="11">Area 17</label></data>'
    "</atlas>",
}


@pytest.mark.parametrize("tool", TABLES)
def test_the_tables_of_the_usual_tools(tmp_path, tool):
    (path := tmp_path / "names.txt").write_text(TABLES[tool])
    assert read_label_names(path) == NAMES


@pytest.mark.parametrize(
    ("parcels", "first"),
    [
        (range(1, 51), "label 1001"),
        (range(1, 8), "label 1001"),
        ([1, 2, 3, 5, 35], "ctx-lh-bankssts"),
    ],
)
def test_only_desikans_parcels_get_his_names(parcels, first):
    labels = [2, 41, 10, *(side + number for side in (1000, 2000) for number in parcels)]
    names = label_names(slmm.Volume(np.array(labels)[:, None, None], np.eye(4), "aparc"), labels)
    assert (names[10], names[1001]) == ("Left-Thalamus", first)


def test_sets_of_regions():
    names = ["Left-Putamen", "Right-Putamen", "Putamen rim", "ctx-lh-cuneus", "ctx-rh-cuneus"]
    names += ["ctx-lh-lingual", "ctx-lh-precentral", "Hippocampus_L", "Hippocampus_R"]
    assert (
        named_set("putamen", names) == names[:2] and named_set("hippocampus", names) == names[-2:]
    )
    assert named_set("left occipital lobe", names) == ["ctx-lh-cuneus", "ctx-lh-lingual"]
    assert not named_set("frontal lobe", names)
    assert usual_sets(names) == ["occipital lobe", "putamen", "cuneus", "hippocampus"]
