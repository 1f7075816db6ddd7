"""The rows of a table, which a notebook shows and pandas takes."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas


class Table(tuple[dict[str, Any], ...]):
    """A tuple of rows, each a dict by the columns of the table's TSV file."""

    __slots__ = ()

    def to_pandas(self) -> "pandas.DataFrame":
        """Give the table as a data frame, with the same rows and columns."""
        import pandas

        return pandas.DataFrame(list(self))

    def _repr_html_(self) -> str:
        return str(self.to_pandas().to_html(max_rows=60, index=False, na_rep="n/a"))
