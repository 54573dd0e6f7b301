"""The one reader of tables."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from .._core.cells import MISSING, is_value, tidy
from .._core.clock import on_one_clock, to_dates
from .._core.columns import DAY_ZERO, CellColumn
from .._core.dates import DATE_ORDERS, WEEK_SYSTEMS, has_directive, lacks_year
from .._core.errors import InputError, suggestion
from .grid import CellGrid, Row, file_grid, memory_grid
from .layout import Layout, find_layout, holds_units, is_summary
from .text import readings

_DATE_FORMATS = (*DATE_ORDERS, *WEEK_SYSTEMS, *DAY_ZERO, "number")


def read_table(
    source: str | PathLike[str] | Any,
    *,
    names: Sequence[str] | None = None,
    header_row: int | None = None,
    row_names: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    missing: Sequence[str | float] | None = None,
    comment: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> "Table":
    """Read a text file, an .xlsx workbook, a data frame, a mapping of columns or an array.

    Each setting is worked out from the file unless it is given. Where the file could be read in two
    ways, the error names the setting that decides.

    Args:
        source: A path, or the data themselves.
        names: A name for each column, for a file without a header or in place of its own.
        header_row: The row that holds the header, counted from 1; 0 for none.
        row_names: Whether the first column holds row names, which are dropped.
        delimiter: One character; " " is any run of white space.
        decimal: "." or ",".
        date_format: "dmy", "mdy", "ymd", a `strptime` format, "isoweek" or "epiweek" (MMWR) for weeks,
            "excel" or "excel1904" for a spreadsheet's day numbers, or "number" for times that are not dates.
        missing: The cells that are missing, besides empty ones. Replaces the usual spellings.
        comment: What begins a comment line; "" for nothing.
        encoding: The code page of a file that is not Unicode, such as "cp1251".
        sheet: A workbook's sheet, by name or counted from 1.

    Returns:
        A table, whose `numbers`, `times` and `labels` each read a column.

    Raises:
        InputError: The file is missing, too large or no table, or a setting is wrong.

    Examples:
        >>> table = mjp.read_table({"day": ["2024-03-01", "2024-03-02"], "cases": ["4", "NA"]})
        >>> table.numbers("cases").tolist()
        [4.0, nan]
    """
    layout = Layout(names, header_row, row_names, comment)
    return table_in(source, layout, delimiter, decimal, date_format, missing, encoding, sheet)


def table_in(
    source: str | PathLike[str] | Any,
    layout: Layout,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    missing: Sequence[str | float] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> "Table":
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is "." or ",", not {decimal!r}.')
    if date_format not in (None, *_DATE_FORMATS) and "%" not in str(date_format):
        raise InputError(
            f'Unknown date_format {date_format!r}. Write {", ".join(_DATE_FORMATS)}, or like "%d/%m/%Y".'
        )
    if lacks_year(date_format) and has_directive(str(date_format), "UVW"):
        raise InputError(
            f"date_format {date_format!r} has weeks but no year. Add the years, or give plain week numbers."
        )
    is_file = isinstance(source, str | PathLike)
    grid = file_grid(Path(source), delimiter, encoding, sheet) if is_file else memory_grid(source)
    headers, rows = find_layout(grid, layout)
    spellings = [missing] if isinstance(missing, str) else missing
    absent = MISSING if spellings is None else frozenset(["", *(str(cell).lower() for cell in spellings)])
    if date_format == "excel" and grid.counts_from_1904:
        date_format = "excel1904"
    above = [row for row in grid.rows if rows and row.number < rows[0].number and any(row.cells)][-2:]
    is_doubled = len(above) == 2 and above[1].cells[: len(headers)] == headers
    upper = above[0] if is_doubled else None
    return Table(grid._replace(rows=rows), tuple(headers), decimal, date_format, absent, upper)


@dataclass(frozen=True, repr=False)
class Table:
    """Rows and columns, converted only when asked for, so that unused columns may hold anything.

    A column is chosen by its header, in any case and spacing, or by its position, counted from 1.
    """

    _grid: CellGrid
    headers: tuple[str, ...]
    _decimal: str | None
    _date_format: str | None
    _missing: frozenset[str]
    _above_header: Row | None
    """It holds the names, where the row that was taken for the header holds their units."""

    def __len__(self) -> int:
        return len(self._grid.rows)

    def __repr__(self) -> str:
        return f"Table({len(self)} rows, headers={self.headers})"

    def numbers(self, column: str | int) -> Float[np.ndarray, " row"]:
        """Read a column of measurements.

        Args:
            column: Its header, or its position from 1.

        Returns:
            Floats, with NaN where a cell is missing.

        Raises:
            InputError: There is no such column, or a cell is no number.
        """
        return self._measurements(self._column(column))

    def _measurements(self, column: CellColumn) -> Float[np.ndarray, " row"]:
        values, rows = column.measurements(), self._grid.rows
        if len(rows) > 1 and is_summary(rows[-1]) and is_value(rows[-2].cells[0]):
            place = f"{self._grid.name}, row {rows[-1].number}"
            warnings.warn(f"{place} sums up the others, but is read as data. Remove it.", stacklevel=3)
        return values

    def times(self, column: str | int) -> Shaped[np.ndarray, " row"]:
        """Read a column of times.

        Dates with a time zone are converted to UTC, but midnights across summer time stand for their dates.

        Args:
            column: Its header, or its position from 1.

        Returns:
            Floats, or `datetime64`.

        Raises:
            InputError: There is no such column, or a time is missing, unreadable or ambiguous.
        """
        [times] = on_one_clock({"the column": self._column(column).times()})[0].values()
        return to_dates(times.values) if times.dated else times.values

    def labels(self, column: str | int) -> Shaped[np.ndarray, " row"]:
        """Read a column of names, such as those of groups.

        Args:
            column: Its header, or its position from 1.

        Returns:
            Its cells as text.

        Raises:
            InputError: There is no such column, or a cell is missing.
        """
        cells = self._column(column).complete("a label")
        if self._grid.legacy and not all(cell.isascii() for cell in cells):
            warnings.warn(
                f'{self._grid.name} is not Unicode, so its labels are read as encoding = "cp1252". '
                "Set encoding if they look wrong.",
                stacklevel=2,
            )
            western = {cell: readings(cell)[0] for cell in set(cells)}
            cells = [cell if "\ufffd" in western[cell] else western[cell] for cell in cells]
        return np.array(cells, dtype=str)

    def _select(self, rows: Int[np.ndarray, " kept"]) -> "Table":
        """Some rows, in order, which keep their numbers."""
        if len(rows) == len(self):
            return self
        return replace(self, _grid=self._grid._replace(rows=[self._grid.rows[row] for row in rows.tolist()]))

    def _column(self, column: str | int) -> CellColumn:
        return self._column_at(self._index(column))

    def _column_at(self, index: int) -> CellColumn:
        table = [row.cells for row in self._grid.rows]
        return CellColumn(
            [cells[index] for cells in table],
            lambda row, fault: self._describe(row, index, fault),
            self.headers[index],
            self._date_format,
            self._decimal,
            self._missing,
            self._grid.delimiter,
            table,
        )

    def _has(self, header: str) -> bool:
        return self._find(header, self.headers) is not None

    def _find(self, column: str | int, headers: Sequence[str]) -> int | None:
        name = tidy(str(column))
        for simplify in (str, str.casefold, _bare) if isinstance(column, str) else ():
            found = [n for n, h in enumerate(headers) if simplify(name) in map(simplify, self._spellings(h))]
            if len(found) == 1:
                return found[0]
            if found:
                positions = " and ".join(str(n + 1) for n in found)
                raise InputError(
                    f"{self._grid.name}: {name!r} heads columns {positions}. Rename one of them."
                )
        return None

    def _index(self, column: str | int) -> int:
        name, upper = tidy(str(column)), self._above_header
        if (index := self._find(column, self.headers)) is not None:
            return index
        if name.isdecimal() and 1 <= int(name) <= len(self.headers):
            return int(name) - 1
        if upper and (index := self._find(column, upper.cells[: len(self.headers)])) is not None:
            if holds_units(self.headers):
                return index
            hint = (
                f"Row {upper.number} has that name, but the row below it was taken for the header. If that "
                f"one holds units, remove it; if it holds data, set header_row = {upper.number}."
            )
        elif any(self.headers):
            known = [self._spellings(header)[0] for header in self.headers if header]
            hint = (
                f"{suggestion(name, known)} If the header was misread, set header_row, delimiter or encoding."
            )
        else:
            hint = (
                f"It has no header: list its {len(self.headers)} columns under names, choose them by "
                "position from 1, or set header_row."
            )
        raise InputError(f"{self._grid.name} has no column {name!r}. {hint}")

    def _spellings(self, header: str) -> list[str]:
        is_bytes = self._grid.legacy and all(ord(letter) < 256 for letter in header)
        return [*readings(header), header] if is_bytes else [header]

    def _describe(self, row: int, index: int, fault: str) -> str:
        number, cells = line = self._grid.rows[row]
        header = f" ({self._spellings(self.headers[index])[0]})" if self.headers[index] else ""
        if not is_value(cells[index]):
            if is_summary(line):
                fault = "stands in a row of totals, which is no observation. Remove that row"
            elif row == 0 and len(cells) > 1 and not any(map(is_value, cells)):
                fault += ". If this row holds units, remove it"
        return f"{self._grid.name}, row {number}, column {index + 1}{header}: {cells[index][:60]!r} {fault}."


def _bare(header: str) -> str:
    """Headers that differ only in case, spaces, underscores or R's dots name the same column."""
    return re.sub(r"[\s_.\-]+", "", header).casefold()
