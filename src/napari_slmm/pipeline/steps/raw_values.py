"""The values without a correction for partial volume, beside the corrected ones."""

from dataclasses import replace

import numpy as np

from napari_slmm.quantification.quantities import TABLES, Quantities
from napari_slmm.quantification.rows import Row


def with_raw_values(found: Quantities, raw: Quantities) -> Quantities:
    def identity(row: Row) -> tuple:
        return tuple(row.get(name) for name in ("label", "labels", "lesion", "zone"))

    def joined(table: str) -> tuple[Row, ...]:
        values = {identity(row): row[raw.key] for row in getattr(raw, table)}
        return tuple(
            row | {found.raw_key: values.get(identity(row), np.nan)}
            for row in getattr(found, table)
        )

    regions, sets, lesions, zones = map(joined, TABLES)
    return replace(found, regions=regions, sets=sets, lesions=lesions, zones=zones)
