"""A log's cells as numbers and times."""

import re
from datetime import datetime, timedelta
from typing import Any

import numpy as np

MISSING = {"", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "—"}
SPELLING = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
EITHER = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[.,]\d{3}\s*")  # a decimal, or a number of thousands
CLOCK = r"(\d{1,4}):(\d\d)(?::(\d\d))?([.,]\d+)?\s*([AaPp][Mm])?"
DATED = re.compile(rf"(?:(\d{{1,4}})([./-])(\d{{1,2}})\2(\d{{1,4}})[ T,]+)?{CLOCK}", re.ASCII)


class BadCell(Exception):
    def __init__(self, index: int, reason: str) -> None:
        self.index, self.reason = index, reason


def _evident_mark(column: list[str]) -> str | None:
    """The decimal mark of the first cell that can be read only one way."""
    for cell in column:
        if ("." in cell or "," in cell) and not EITHER.fullmatch(cell) and ":" not in cell:
            last, other = (".", ",") if cell.rfind(".") > cell.rfind(",") else (",", ".")
            return last if cell.count(last) == 1 else other
    return None


def decimal_marks(columns: list[list[str]], delimiter: str, given: str | None) -> list[str]:
    """For each column `.` or `,`; or the marks that are in doubt there, after a `?`."""
    if given:
        return [given] * len(columns)
    own = [_evident_mark(column) for column in columns]
    evident = {mark for mark in own if mark}
    if delimiter == "," and "," not in evident:
        usual = "." if evident else "?,"
    elif len(evident) == 1:
        usual = "?" + ("." if "," in evident else ",")
    else:
        usual = (
            "?." if delimiter == ";" and any("," in cell for c in columns for cell in c) else "?,"
        )
    return [mark or usual for mark in own]


def numbers(column: list[str], mark: str) -> Any:
    """The column's values, with NaN for a missing one."""
    if mark[0] == "?":
        for index, cell in enumerate(column):
            if mark[1] in cell and EITHER.fullmatch(cell):
                raise BadCell(
                    index, f"{cell.strip()!r} is ambiguous: a decimal, or thousands? Give --decimal"
                )
        mark = "." if mark[1] == "," else ","
    values = np.empty(len(column))
    for index, cell in enumerate(column):
        text = cell.replace(",", ".") if mark == "," and "." not in cell else cell
        if not (PLAIN.fullmatch(text) and (mark == "." or "." not in cell)):
            text = _tidied(index, cell, mark)
        values[index] = float(text)
    if np.isinf(values).any():
        raise BadCell(int(np.isinf(values).argmax()), "the number is too large")
    return values


def _tidied(index: int, cell: str, mark: str) -> str:
    text = cell.translate(SPELLING).strip().lstrip("'").removeprefix("=").strip('"')
    if text.casefold() in MISSING:
        return "nan"
    if GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^\d\{mark}+-]", "", text)
    if (other := "," if mark == "." else ".") in text:
        raise BadCell(
            index, f"{cell.strip()!r:.40} has {other!r} where the column's decimal mark is {mark!r}"
        )
    if not PLAIN.fullmatch(text := text.replace(",", ".")):
        raise BadCell(index, f"{cell.strip()!r:.40} is not a finite number")
    return text


def is_timestamp(cell: str) -> bool:
    return ":" in cell or bool(re.match(r"\s*\d{4}-\d\d-\d\d|\s*\d{8}T", cell))


def elapsed(column: list[str], day_first: bool | None) -> Any:
    """Seconds since the first timestamp. The order of day and month is asked only if it matters."""
    unclear = re.match(r"\s*\d{1,2}[/-]", column[0]) and day_first is None
    readings, errors = [], []
    for order in (True, False) if unclear else (day_first is not False,):
        try:
            readings.append(_seconds(column, order))
        except BadCell as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.index)
    if (differ := readings[0] != readings[-1]).any():
        at = int(differ.argmax())
        raise BadCell(at, f"{column[at].strip()!r} is ambiguous: give --day-first or --month-first")
    return readings[0]


def _seconds(column: list[str], day_first: bool) -> Any:
    values, first = np.empty(len(column)), None
    for index, cell in enumerate(column):
        try:
            moment, fraction = _moment(cell.translate(SPELLING).strip(), day_first)
            first = first or (moment, fraction)
            values[index] = round((moment - first[0]).total_seconds() + (fraction - first[1]), 9)
        except (ValueError, TypeError, OverflowError):
            raise BadCell(index, f"{cell.strip()!r:.50} is not a time like the others") from None
    return values


def _moment(text: str, day_first: bool) -> tuple[datetime, float]:
    """The whole seconds, and their fraction to every digit given."""
    found = re.search(r"(?<=:\d\d)[.,](\d+)", text)
    if not (match := DATED.fullmatch(text)):
        moment = datetime.fromisoformat(text.removesuffix(" UTC"))
        return (moment.replace(microsecond=0), float(f"0.{found[1]}")) if found else (moment, 0.0)
    a, _, b, c, hours, minutes, seconds, fraction, half = match.groups()
    if seconds is None and fraction:  # a spreadsheet's mm:ss.0
        hours, minutes, seconds = "0", hours, minutes
    elif seconds is None and not a:
        raise ValueError("hours and minutes, or minutes and seconds")
    year, month, day = (a, b, c) if a and len(a) == 4 else (c, b, a) if day_first else (c, a, b)
    date = (
        datetime(int(year) + 2000 * (len(year) <= 2), int(month), int(day)) if a else datetime.min
    )
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    clock = timedelta(hours=hour, minutes=int(minutes), seconds=int(seconds or 0))
    return date + clock, float(f"0.{fraction[1:]}") if fraction else 0.0
