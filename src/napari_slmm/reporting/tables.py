"""The lesions, zones and regions as rows of words, for the report, the dock and the terminal."""

from collections.abc import Sequence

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
    """The headings come first."""
    has_raw = any(quantities.raw_key in row for row in quantities.lesions)
    headings = (
        "Lesion",
        "Binds",
        quantities.quantity,
        *([_RAW] if has_raw else []),
        "Excess (95 % CI)",
        "mL",
        "RAS (mm)",
        "In",
        "Flow",
    )
    return [
        headings,
        *(
            (
                f"{row['lesion']} {'outlined' if row['outlined'] else 'found'}",
                "yes" if row["binds"] else "no",
                with_error(quantities, row),
                *([number(row[quantities.raw_key], _digits(quantities))] if has_raw else []),
                _excess(row),
                f"{row['volume_ml']:.1f}",
                "{x:.0f}, {y:.0f}, {z:.0f}".format(**row),
                row.get("region") or "",
                number(row.get("flow", np.nan), 2),
            )
            for row in quantities.lesions
        ),
    ]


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


def _excess(row: Row) -> str:
    value, low, high = (100 * row[key] for key in ("excess", "excess_low", "excess_high"))
    return f"{value:+.0f} % ({low:+.0f} to {high:+.0f})" if value == value else "n/a"
