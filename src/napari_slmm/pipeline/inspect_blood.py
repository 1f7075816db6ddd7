"""How a scan's blood is read, before any model is fitted."""

import numpy as np

from napari_slmm.core.errors import InputError
from napari_slmm.core.options import QuantifyOptions
from napari_slmm.core.provenance import ScanRecord
from napari_slmm.core.scan import Scan
from napari_slmm.core.timing import Untimed
from napari_slmm.io.loading import existing
from napari_slmm.io.tables.blood.reading import scan_beside
from napari_slmm.kinetics.blood.arterial import Tissue, input_for
from napari_slmm.kinetics.blood.input_function import MeasuredInput


def inspect_blood(asked: QuantifyOptions, scan: Scan | None) -> MeasuredInput:
    """Without a `scan`, the sidecar of the one beside the blood stands for it."""
    if asked.blood is None:
        raise InputError("Give the table of blood (--blood).")
    if scan is None or scan.since_injection is None:
        about = scan_beside(existing(asked.blood)[0])
        return input_for(asked, Tissue.of_table(about, Untimed(), np.zeros(0), ""))
    tissue = Tissue.of_scan(ScanRecord.of(scan), scan.since_injection, np.zeros(0), scan.units)
    return input_for(asked, tissue)
