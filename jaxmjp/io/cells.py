"""What the text of one cell may mean. Where it has several readings, all are returned."""

import re
import unicodedata
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from functools import lru_cache

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null", "none", "nil"}
    | {"missing", "\\n", ".", "..", "-", "--", "–", "—", "?"}
)
DATE_ORDERS = ("ymd", "dmy", "mdy")

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN = _INVISIBLE | _FULL_WIDTH | {0x2212: ord("-"), 0xA0: ord(" "), 0x202F: ord(" "), 0x2009: ord(" ")}
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:T|,? +|, *)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? *([ap]m)? *(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE | re.ASCII,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_LONGEST_VALUE = 100


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy(cell: str) -> str:
    """Without padding, invisible characters and typographic forms of plain ones."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_PLAIN).strip()


@lru_cache(maxsize=4096)
def as_number(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if len(cell) > _LONGEST_VALUE:
        return {}
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(cell)
    }


@lru_cache(maxsize=4096)
def as_date(cell: str) -> dict[str, datetime]:
    """The cell's value under each order of year, month and day that makes it a date."""
    if len(cell) > _LONGEST_VALUE:
        return {}
    clock = _CLOCK.search(cell)
    day = _WEEKDAY.sub("", (cell[: clock.start()] if clock else cell).lower())
    dates = {}
    for order, fields in _calendar_fields(day).items():
        with suppress(ValueError):
            dates[order] = _at_clock(_day(*fields), clock)
    return dates


def is_value(cell: str) -> bool:
    return bool(as_number(cell) or as_date(cell))


def is_word(cell: str) -> bool:
    """Neither a value nor a missing one."""
    return cell.lower() not in MISSING and not is_value(cell)


def _calendar_fields(text: str) -> dict[str, tuple[str, str, str]]:
    """(year, month, day) for each order. A form that has one meaning gives it for every order."""
    if match := (
        re.fullmatch(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?", text)
        or re.fullmatch(r"(1[5-9]\d\d|2[01]\d\d)(\d\d)(\d\d)", text)
    ):
        return dict.fromkeys(DATE_ORDERS, (match[1], match[2], match[3]))
    if match := re.fullmatch(r"(\d{4})-(\d\d)", text):
        return dict.fromkeys(DATE_ORDERS, (match[1], match[2], "1"))
    if match := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        first, second, third = match[1], match[3], match[4]
        orders = {"dmy": (third, second, first), "mdy": (third, first, second)}
        return orders | ({"ymd": (first, second, third)} if len(first) == len(third) == 2 else {})
    return _named_month_fields(text)


def _named_month_fields(text: str) -> dict[str, tuple[str, str, str]]:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    match = re.fullmatch(r"(\d*)[-/. ]*([a-z]{3,9})[-/., ]*(\d+)(?:[-/, ]+(\d+))?", text)
    months = [n for n, name in enumerate(_MONTHS.split(), 1) if match and name.startswith(match[2])]
    if not match or not months:
        return {}
    month = str(months[0])
    match [number for number in (match[1], match[3], match[4]) if number]:
        case [year] if len(year) == 4:
            return dict.fromkeys(DATE_ORDERS, (year, month, "1"))
        case [year, day] if len(year) == 4:
            return dict.fromkeys(DATE_ORDERS, (year, month, day))
        case [day, year] if len(year) in (2, 4):
            return dict.fromkeys(DATE_ORDERS, (year, month, day))
    return {}


def _day(year: str, month: str, day: str) -> datetime:
    century = 0 if len(year) == 4 else 2000 if int(year) < 50 else 1900
    return datetime(century + int(year), int(month), int(day[:3]))


def _at_clock(day: datetime, clock: re.Match[str] | None) -> datetime:
    if clock is None:
        return day
    hour, minute, second, half, zone = clock.groups()
    hour, second = int(hour), float((second or "0").replace(",", "."))
    if second >= 61 or (half and not 1 <= hour <= 12):
        raise ValueError("no such time of day")
    if half:
        hour = hour % 12 + 12 * (half.lower() == "pm")
    if zone:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
        day = day.replace(tzinfo=timezone(-offset if zone[0] == "-" else offset))
    return day.replace(hour=hour, minute=int(minute)) + timedelta(seconds=second)
