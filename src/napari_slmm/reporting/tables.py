"""The lesions, zones and regions as rows of words, for the report, the dock and the terminal."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.rows import Row

_RAW = "Uncorrected"
# The columns that a table of regions shows if it has them, each with its heading and its digits.
_FURTHER = {
    "z_score": ("z", 2),
    "r1": ("R1", 2),
    **{key: (key.replace("k1", "K1"), 3) for key in ("k1", "k2", "k3", "k4")},
    "vb": ("vB", 3),
    "volume_ml": ("mL", 1),
    "flow": ("Flow", 2),
}


def lesion_table(quantities: Quantities) -> list[Sequence[str]]:
    """The headings come first. A column that no lesion has a value in is left out."""
    rows = quantities.lesions

    def column(cell: Callable[[Row], str]) -> list[str]:
        return [cell(row) for row in rows]

    def uncorrected(row: Row) -> str:
        return number(row.get(quantities.raw_key, np.nan), _digits(quantities))

    columns = {
        "Lesion": column(
            lambda row: f"{row['lesion']} {'outlined' if row['outlined'] else 'found'}"
        ),
        "Binds": column(_verdict),
        quantities.quantity: column(partial(with_error, quantities)),
        _RAW: column(uncorrected),
        "Excess (95 % CI)": column(_excess),
        "mL": column(lambda row: f"{row['volume_ml']:.1f}"),
        "RAS (mm)": column(lambda row: "{x:.0f}, {y:.0f}, {z:.0f}".format(**row)),
        "In": column(lambda row: row.get("region") or ""),
        "Flow": column(lambda row: number(row.get("flow", np.nan), 2)),
        "Around it": column(_around),
    }
    kept = {
        heading: cells
        for heading, cells in columns.items()
        if set(cells) - {"", "n/a"} or heading in ("Lesion", quantities.quantity)
    }
    return [tuple(kept), *zip(*kept.values(), strict=True)]


def _verdict(row: Row) -> str:
    if row["binds"] is None:
        return "n/a"
    if row["binds"]:
        return "yes"
    if row["binding_ml"] > row.get("around_ml", np.inf):
        return "in part"
    return "around it" if _around(row) else "no"


def _around(row: Row) -> str:
    """A fringe of a few voxels is only the lesion's own blur."""
    if not row.get("around_excess_low", 0) > 0:
        return ""
    return f"{row['around_ml']:.1f} mL at {_excess(row, 'around_excess')}"


def zone_table(quantities: Quantities) -> list[Sequence[str]]:
    """A row for each lesion mask."""
    lesions: dict[int, list[Row]] = {}
    for row in quantities.zones:
        lesions.setdefault(row["lesion"], []).append(row)
    names = [row["zone"].capitalize() for row in lesions.get(1, ())]
    return [
        ("Lesion", *names, "Asymmetry", "Rim active"),
        *(
            (
                str(lesion),
                *(
                    with_error(quantities, row, 2)
                    + (" (partial)" if row["caveat"] == "partial" else "")
                    for row in rows
                ),
                number(rows[0]["asymmetry"], 2),
                {True: "yes", False: "no", None: "n/a"}[rows[0]["rim_active"]],
            )
            for lesion, rows in lesions.items()
        ),
    ]


def region_table(quantities: Quantities) -> list[Sequence[str]]:
    return _table_of(quantities, quantities.regions, "Region")


def set_table(quantities: Quantities) -> list[Sequence[str]]:
    return _table_of(quantities, quantities.sets, "Set")


def further_columns(quantities: Quantities, rows: Sequence[Row]) -> dict[str, tuple[str, int]]:
    """Those after the quantity's own that hold any value, each with its heading and digits."""
    known = {quantities.raw_key: (_RAW, _digits(quantities))} | _FURTHER
    return {
        key: column
        for key, column in known.items()
        if any(np.isfinite(row.get(key, np.nan)) for row in rows)
    }


def _table_of(quantities: Quantities, rows: Sequence[Row], title: str) -> list[Sequence[str]]:
    more = further_columns(quantities, rows)
    caveats = [", ".join(filter(None, map(row.get, ("caveat", "fit_caveat")))) for row in rows]
    table = [
        (title, quantities.quantity, *(heading for heading, _ in more.values()), "Caveat"),
        *(
            (
                row["name"],
                with_error(quantities, row),
                *(number(row.get(key, np.nan), digits) for key, (_, digits) in more.items()),
                caveat,
            )
            for row, caveat in zip(rows, caveats, strict=True)
        ),
    ]
    return [line if any(caveats) else line[:-1] for line in table]


def number(value: float, digits: int) -> str:
    return f"{value:.{digits}f}" if value == value else "n/a"


def with_error(quantities: Quantities, row: Row, digits: int = 3) -> str:
    value, error = row[quantities.key], row[f"{quantities.key}_se"]
    digits = _digits(quantities, digits)
    return number(value, digits) + (f" \u00b1 {error:.{digits}f}" if error == error else "")


def _digits(quantities: Quantities, usual: int = 3) -> int:
    return usual + 2 if quantities.key == "ki" else usual


def _excess(row: Row, column: str = "excess") -> str:
    value, low, high = (100 * row[column + end] for end in ("", "_low", "_high"))
    return f"{value:+.0f} % ({low:+.0f} to {high:+.0f})" if value == value else "n/a"
