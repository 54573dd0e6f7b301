"""The one reader of tables."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from ..errors import InputError, suggestion
from .cells import DATE_ORDERS, MISSING, as_date, as_number, tidy
from .grid import Grid, Stored, file_grid, memory_grid
from .layout import find_layout
from .text import readings

_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")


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
        names: a name for each column, for a file without a header or in place of its own.
        header_row: the row that holds the header, counted from 1; 0 for none.
        row_names: whether the first column holds row names, which are dropped.
        delimiter: one character; " " is any run of white space.
        decimal: "." or ",".
        date_format: "dmy", "mdy", "ymd", a `strptime` format, "excel" for a spreadsheet's day numbers,
            or "number" for times that are not dates.
        missing: the cells that are missing, besides empty ones. Replaces the usual spellings.
        comment: what begins a comment line; "" for nothing.
        encoding: the code page of a file that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, by name or counted from 1.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is "." or ",", not {decimal!r}.')
    if date_format not in (None, "number", "excel", *DATE_ORDERS) and "%" not in str(date_format):
        raise InputError(
            f'Unknown date_format {date_format!r}. Write dmy, mdy, ymd, excel, number, or like "%d/%m/%Y".'
        )
    is_file = isinstance(source, str | PathLike)
    grid = file_grid(Path(source), delimiter, encoding, sheet) if is_file else memory_grid(source)
    headers, rows = find_layout(grid, names, header_row, row_names, comment)
    spellings = [missing] if isinstance(missing, str) else missing
    absent = MISSING if spellings is None else frozenset(["", *(str(cell).lower() for cell in spellings)])
    return Table(grid._replace(rows=rows), tuple(headers), decimal, date_format, absent)


@dataclass(frozen=True, repr=False)
class Table:
    """Rows and columns, converted only when asked for, so that unused columns may hold anything.

    A column is chosen by its header, in any case and spacing, or by its position, counted from 1.
    """

    _grid: Grid
    headers: tuple[str, ...]
    _decimal: str | None
    _date_format: str | None
    _missing: frozenset[str]

    def __len__(self) -> int:
        return len(self._grid.rows)

    def __repr__(self) -> str:
        return f"Table({len(self)} rows, headers={self.headers})"

    def numbers(self, column: str | int) -> Float[np.ndarray, " row"]:
        """The column as floats, with NaN where a cell is missing."""
        index = self._index(column)
        cells = self._cells(index)
        values = np.full(len(cells), np.nan)
        mark = self._decimal
        for row, cell in enumerate(cells):
            if cell.lower() in self._missing:
                continue
            options = as_number(cell)
            if isinstance(cell, Stored) or self._decimal:
                used = "." if isinstance(cell, Stored) else self._decimal
                options = {key: value for key, value in options.items() if key == used}
            if not options or not all(map(math.isfinite, options.values())):
                raise self._bad_cell(row, index, "is not a number. Correct it, or list it under missing")
            if len(set(options.values())) > 1:
                mark = mark or self._decimal_mark(row, index)
                values[row] = options[mark]
            else:
                values[row] = next(iter(options.values()))
        return values

    def times(self, column: str | int) -> Shaped[np.ndarray, " row"]:
        """The column as floats or as `datetime64`. Dates with a time zone are converted to UTC."""
        index = self._index(column)
        cells = self._complete_cells(index, "a time")
        if self._date_format == "excel":
            seconds = np.round(self.numbers(column) * 86_400).astype("timedelta64[s]")
            return _EXCEL_EPOCH + seconds
        if self._date_format is not None:
            return self.numbers(column) if self._date_format == "number" else self._dates(index)
        dates, numbers = (sum(bool(read(cell)) for cell in cells) for read in (as_date, as_number))
        # 20200131 reads as either, and is a date only if the whole column is.
        if dates and (dates == len(cells) or 2 * numbers <= len(cells)):
            return self._dates(index)
        if cells and not numbers:
            raise self._bad_cell(0, index, 'is no number or date. Give its form, as date_format = "%d %b %Y"')
        times = self.numbers(column)
        if cells and "date" in self.headers[index].lower() and times.min() > 10_000:
            raise self._bad_cell(0, index, 'may be a spreadsheet date. Set date_format = "excel" or "number"')
        return times

    def labels(self, column: str | int) -> Shaped[np.ndarray, " row"]:
        """The column as text, such as the names of groups."""
        cells = self._complete_cells(self._index(column), "a label")
        if self._grid.legacy and not all(cell.isascii() for cell in cells):
            warnings.warn(
                f'{self._grid.name} is not Unicode, so its labels are read as encoding = "cp1252". '
                "Set encoding if they look wrong.",
                stacklevel=2,
            )
            western = {cell: readings(cell)[0] for cell in set(cells)}
            cells = [cell if "\ufffd" in western[cell] else western[cell] for cell in cells]
        return np.array(cells, dtype=str)

    def _index(self, column: str | int) -> int:
        name = tidy(str(column))
        for simplify in (str, str.casefold, _bare) if isinstance(column, str) else ():
            found = [
                n for n, h in enumerate(self.headers) if simplify(name) in map(simplify, self._spellings(h))
            ]
            if len(found) == 1:
                return found[0]
            if found:
                positions = " and ".join(str(n + 1) for n in found)
                raise InputError(
                    f"{self._grid.name}: {name!r} heads columns {positions}. Rename one of them."
                )
        if name.isdecimal() and 1 <= int(name) <= len(self.headers):
            return int(name) - 1
        if any(self.headers):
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

    def _cells(self, index: int) -> list[str]:
        return [row.cells[index] for row in self._grid.rows]

    def _complete_cells(self, index: int, what: str) -> list[str]:
        cells = self._cells(index)
        for row, cell in enumerate(cells):
            if cell.lower() in self._missing:
                remedy = "Fill it in or remove the row" + (", or set missing = []" if cell else "")
                raise self._bad_cell(row, index, f"is missing, but every row needs {what}. {remedy}")
        return cells

    def _bad_cell(self, row: int, index: int, fault: str) -> InputError:
        number, cells = self._grid.rows[row]
        header = f" ({self._spellings(self.headers[index])[0]})" if self.headers[index] else ""
        return InputError(
            f"{self._grid.name}, row {number}, column {index + 1}{header}: {cells[index][:60]!r} {fault}."
        )

    def _decimal_mark(self, row: int, index: int) -> str:
        """For a cell such as 1,234: the mark that its column, or else the whole table, uses beyond doubt."""
        cell = self._grid.rows[row].cells[index]
        marks = _certain_marks(self._cells(index))
        has_point = not any("," in other for other in self._cells(index))
        if not marks and has_point and self._grid.delimiter == ",":
            return "."
        marks = marks or _certain_marks([other for row in self._grid.rows for other in row.cells])
        if len(marks) == 1:
            return marks.pop()
        if not marks and has_point and self._grid.delimiter != ";":
            return "."
        low, high = sorted(as_number(cell).values())
        raise self._bad_cell(row, index, f'may be {low:g} or {high:g}. Set decimal = "." or decimal = ","')

    def _dates(self, index: int) -> Shaped[np.ndarray, " row"]:
        options = [self._date_readings(cell) for cell in self._cells(index)]
        orders = list(DATE_ORDERS)
        for row, readings_of_cell in enumerate(options):
            orders = [order for order in orders if order in readings_of_cell]
            if not orders:
                raise self._bad_cell(
                    row, index, "is not a date like the others. Correct it, or set date_format"
                )
        for row, readings_of_cell in enumerate(options):
            if len({readings_of_cell[order] for order in orders}) > 1:
                choices = " or ".join(f'"{order}" ({readings_of_cell[order]:%d %B %Y})' for order in orders)
                raise self._bad_cell(row, index, f"is ambiguous. Set date_format to {choices}")
        dates = [readings_of_cell[orders[0]] for readings_of_cell in options]
        for row, date in enumerate(dates):
            if (date.tzinfo is None) != (dates[0].tzinfo is None):
                raise self._bad_cell(row, index, "differs from the first row: give all a time zone, or none")
        return np.array([without_zone(date) for date in dates], dtype="datetime64[us]")

    def _date_readings(self, cell: str) -> dict[str, datetime]:
        if self._date_format is None or self._date_format in DATE_ORDERS:
            return {
                order: date for order, date in as_date(cell).items() if self._date_format in (None, order)
            }
        try:
            return dict.fromkeys(DATE_ORDERS, datetime.strptime(cell, self._date_format))
        except (ValueError, re.error):
            return {}


def without_zone(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _bare(header: str) -> str:
    """Headers that differ only in case, spaces, underscores or R's dots name the same column."""
    return re.sub(r"[\s_.\-]+", "", header).casefold()


def _certain_marks(cells: list[str]) -> set[str]:
    options = (as_number(cell) for cell in cells if not isinstance(cell, Stored))
    return {mark for readings_of_cell in options if len(readings_of_cell) == 1 for mark in readings_of_cell}
