"""The lesions, zones and regions as rows of words, for the report, the dock and the terminal."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from napari_slmm.quantification.quantities import Quantities
from napari_slmm.quantification.rows import Row

_RAW = "Uncorrected"
# The columns that a table of regions shows if it has them, each with its heading and its digits.
_FURTHER = {
    "bpnd": ("BPND", 3),
    "vt_fp": ("VT/fP", 1),
    "z_score": ("z", 2),
    "r1": ("R1", 2),
    **{key: (key.replace("k1", "K1"), 3) for key in ("k1", "k2", "k3", "k4")},
    "kb": ("Kb", 3),
    "vb": ("vB", 3),
    "aic": ("AIC", 1),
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
        "BPND": column(lambda row: _with_se(row, "bpnd", 3)),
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
    return _errors_named([tuple(kept), *zip(*kept.values(), strict=True)])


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
    table = [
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
    return _errors_named(table)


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
                *(_with_se(row, key, digits) for key, (_, digits) in more.items()),
                caveat,
            )
            for row, caveat in zip(rows, caveats, strict=True)
        ),
    ]
    return _errors_named([line if any(caveats) else line[:-1] for line in table])


def _errors_named(table: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    """The heading of each column that has errors says what they are."""
    headings, *rows = table
    named = [
        f"{heading} \u00b1 SE" if at and any("\u00b1" in row[at] for row in rows) else heading
        for at, heading in enumerate(headings)
    ]
    return [tuple(named), *rows]


def number(value: float, digits: int) -> str:
    return f"{value:z.{digits}f}" if value == value else "n/a"


def with_error(quantities: Quantities, row: Row, digits: int = 3) -> str:
    return _with_se(row, quantities.key, _digits(quantities, digits))


def _with_se(row: Row, key: str, digits: int) -> str:
    value, error = row.get(key, np.nan), row.get(f"{key}_se", np.nan)
    return number(value, digits) + (f" \u00b1 {error:.{digits}f}" if error == error else "")


def model_table(quantities: Quantities) -> list[Sequence[str]]:
    """A row for each TAC, with the models side by side."""
    names = list(dict.fromkeys(row["model"] for row in quantities.models))
    lines: list[Sequence[str]] = []
    for first in range(0, len(quantities.models), len(names) or 1):
        rows = quantities.models[first : first + len(names)]
        if not lines:
            values = (f"{row['quantity']}, {row['model']}" for row in rows)
            aics = (f"AIC, {row['model']} ({row['frames']} frames)" for row in rows)
            lines.append(("Region", *values, *aics, "Favoured"))
        favoured = (
            f"{row['model']} ({row['akaike_weight']:.0%})"
            for row in rows
            if row["akaike_weight"] > 0.5
        )
        values = (_with_se(row, "value", 5 if "Ki" in row["quantity"] else 3) for row in rows)
        aics = (number(row["aic"], 1) for row in rows)
        lines.append((rows[0]["name"], *values, *aics, ", ".join(favoured)))
    return _errors_named(lines or [("Region",)])


def blood_table(series: Sequence[Row]) -> list[Sequence[str]]:
    """What was read of the blood. The series that were used come first."""

    def line(row: Row) -> Sequence[str]:
        span = f"{row['samples']}, from {row['first_minute']:.3g} to {row['last_minute']:.3g} min"
        holds = [
            row["holds"],
            {"artery": "arterial", "vein": "venous"}.get(row["site"]),
            row["unit"],
        ]
        return (
            row["column"],
            "yes" if row["used"] else "no",
            ", ".join(filter(None, holds)),
            span if row["samples"] else "",
            row["remarks"] or "",
            row["file"],
        )

    return [("Column", "Used", "Holds", "Samples", "Remarks", "File"), *map(line, series)]


def _digits(quantities: Quantities, usual: int = 3) -> int:
    return usual + 2 if quantities.key == "ki" else usual


def _excess(row: Row, column: str = "excess") -> str:
    value, low, high = (100 * row[column + end] for end in ("", "_low", "_high"))
    return f"{value:+.0f} % ({low:+.0f} to {high:+.0f})" if value == value else "n/a"
