"""Times that are numbers or dates. Dates are held as days since 1970 until a problem sets its origin."""

import dataclasses
import datetime
from typing import Any

import numpy as np
from jaxtyping import Float

from .errors import InputError

_EPOCH = np.datetime64("1970-01-01", "us")
_DAY = np.timedelta64(1, "D")


def is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | np.datetime64)


def read_times(times: Any, role: str) -> tuple[Float[np.ndarray, " time"], bool]:
    """The times as numbers, and whether they were dates."""
    array = np.atleast_1d(np.asarray(times))
    dated = array.dtype.kind == "M" or (
        array.dtype.kind in "OU" and array.size > 0 and looks_dated(array.flat[0])
    )
    try:
        if dated and array.dtype.kind != "M":
            for entry in array.flat:
                if str(entry).lstrip("-").isdigit():  # NumPy would take it for a year
                    raise ValueError(f"{entry} stands among dates")
        numbers = (array.astype("datetime64[us]") - _EPOCH) / _DAY if dated else array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {role} times must be all numbers or all dates (YYYY-MM-DD): {error}"
        ) from error
    if numbers.ndim != 1 or array.dtype.kind == "m":
        raise InputError(f"The {role} times must be a flat list of numbers or dates.")
    if not np.isfinite(numbers).all():
        row = int(np.argmin(np.isfinite(numbers))) + 1
        raise InputError(f"Row {row} of the {role} times is missing or infinite; fill it in or drop the row.")
    return numbers, dated


def looks_dated(value: Any) -> bool:
    """A date, or text that is meant as one."""
    return is_date(value) or (isinstance(value, str) and value.count("-") >= 2 and value[:4].isdigit())


def to_dates(days_since_1970: Any) -> np.ndarray:
    return _EPOCH + np.round(np.asarray(days_since_1970) * 86_400e6).astype("timedelta64[us]")


@dataclasses.dataclass(frozen=True)
class Clock:
    origin: float | None  # the date of time 0, in days since 1970; None if times are plain numbers

    def to_times(self, times: Any, role: str = "requested") -> Float[np.ndarray, " time"]:
        numbers, dated = read_times(times, role)
        if dated and self.origin is None:
            raise InputError(f"The {role} time is a date, but the data's times are numbers; use a number.")
        return numbers - (self.origin or 0.0) if dated else numbers

    def to_dates(self, times: Any) -> np.ndarray:
        return np.asarray(times) if self.origin is None else to_dates(np.asarray(times) + self.origin)

    def describe_time(self, time: float) -> str:
        if self.origin is None:
            return f"time {time:g}"
        return str(np.datetime_as_string(self.to_dates(time), "auto"))
