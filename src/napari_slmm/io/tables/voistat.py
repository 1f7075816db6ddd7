"""PMOD's VOI statistics, which have a row for each region in each frame."""

from napari_slmm.core.errors import InputError
from napari_slmm.io.tables.table import Column, Table, new_column


def with_a_column_per_region(table: Table) -> Table:
    """Any other table stays as it is."""
    names = table.find({"voinameregion", "voiname"})
    if names is None:
        return table
    time, means = table.find({"time"}), table.find({"averaged"})
    if time is None or means is None:
        raise InputError(
            f"{table.path} holds PMOD's VOI statistics, without the columns 'Time' and "
            f"'Averaged'. {table.listing}"
        )
    regions: dict[str, dict[str, int]] = {}
    for row, (name, moment) in enumerate(zip(names.cells, time.cells, strict=True)):
        # Statistics that were appended to a file bring the header again.
        if name != names.heading and regions.setdefault(name, {}).setdefault(moment, row) != row:
            raise InputError(
                f"{table.path}, line {table.lines[row]}: '{name}' has a second value at the time "
                f"{moment}, as of another scan. Keep the rows of one."
            )
    (first, frames), *_ = regions.items()
    columns = [Column(time.heading, time.key, time.unit, list(frames))]
    for index, (name, rows) in enumerate(regions.items(), 1):
        if rows.keys() != frames.keys():
            odd = min(rows.keys() ^ frames.keys(), key=lambda one: (frames | rows)[one])
            raise InputError(
                f"{table.path}, line {table.lines[(frames | rows)[odd]]}: only one of '{first}' "
                f"and '{name}' has a value at the time '{odd}'."
            )
        cells = [means.cells[rows[moment]] for moment in frames]
        columns.append(new_column(f"{name} [{means.unit or '1/1'}]", index, cells))
    return Table(table.path, columns, [table.lines[row] for row in frames.values()], table.point)
