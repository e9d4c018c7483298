"""Recorded logs as people really save them. What is ambiguous gets a message, never a guess."""

import csv
import re
import warnings
from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

import obsynth as ob
from obsynth_plugins.formats.logs import cells
from obsynth_plugins.formats.logs.cells import BadCell
from obsynth_plugins.formats.text import decoded, marked_encoding

MAX_LOG_BYTES = 2**30
MAX_TITLE_LINES = 200
DELIMITERS = (",", ";", "\t", "|", " ")
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "cp936", "cp949")
SPREADSHEET_ERROR = re.compile(r"\s*#([A-Z/0]+[!?]|N/A|NV|#+)\s*")
COMMENT = ("#", "%", "//")
UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|\{([^{}]*)\})\s*$")
NOT_SECONDS = {"ms", "msec", "us", "µs", "μs", "ns", "min", "h", "hr"}


@dataclass(frozen=True)
class LogOptions:
    """`columns` maps a signal (or `t`) to its column's name; the rest settles what is ambiguous."""

    columns: Mapping[str, str] = field(default_factory=dict)
    decimal: str | None = None
    encoding: str | None = None
    time_scale: float | None = None
    day_first: bool | None = None


class Log(NamedTuple):
    t: ob.Matrix
    y: ob.Matrix
    u: ob.Matrix
    rows: Any  # each sample's row in the file, counted from 1


class Header(NamedTuple):
    line: int
    delimiter: str
    titles: list[str]
    positions: list[int]  # of time, the outputs and the inputs


def read_log(data: bytes, plant: ob.Plant, options: LogOptions) -> Log:
    """The plant's signals from a log file's bytes."""
    if len(data) > MAX_LOG_BYTES:
        raise ob.InputError(f"The log is larger than the limit of {MAX_LOG_BYTES >> 20} MiB.")
    signals = [*plant.outputs, *plant.inputs]
    for name in options.columns.keys() - {"t", "time", *signals}:
        raise ob.InputError.unknown("signal", name, ["t", *signals])
    wanted = [
        [options.columns[k] for k in ("t", "time") if k in options.columns and k not in signals]
        or ["t", "time"]
    ]
    wanted += [[options.columns.get(name, name)] for name in signals]
    text, header = _with_header(data, wanted, options.encoding)
    columns, rows = _columns(text, header)
    del text
    if not rows:
        raise ob.InputError("The log has a header but no samples.")
    titles = [header.titles[position] for position in header.positions]
    marks = cells.decimal_marks(columns, header.delimiter, options.decimal)
    values = []
    for k, title in enumerate(titles):
        column = columns.pop(0)
        try:
            if k == 0 and cells.is_timestamp(column[0]):
                values.append(cells.elapsed(column, options.day_first))
            else:
                values.append(cells.numbers(column, marks[k]))
            if not 0 < k <= len(plant.outputs) and np.isnan(values[k]).any():
                raise BadCell(
                    int(np.isnan(values[k]).argmax()),
                    "it is empty, and only an output may be missing",
                )
            if k == 0 and (np.diff(values[0]) <= 0).any():
                at = int((np.diff(values[0]) <= 0).argmax()) + 1
                how = "runs backwards" if values[0][at] < values[0][at - 1] else "repeats"
                raise BadCell(
                    at, f"time {how}: {column[at].strip()} follows {column[at - 1].strip()}"
                )
        except BadCell as bad:
            raise ob.InputError(f"Row {rows[bad.index]}, column {title!r}: {bad.reason}.") from None
        if np.isnan(values[k]).all():
            warnings.warn(f"The column {title!r} has no sample at all.", stacklevel=2)
    unit = UNIT.search(titles[0][-100:])
    if (
        options.time_scale is None
        and unit
        and "".join(filter(None, unit.groups())).strip() in NOT_SECONDS
    ):
        warnings.warn(
            f"The column {titles[0]!r} is taken as it is. If the plant's unit of time differs, "
            "give --time-scale.",
            stacklevel=2,
        )
    table = np.column_stack(values)
    y, u = np.hsplit(table[:, 1:], [len(plant.outputs)])
    return Log(table[:, 0] * (options.time_scale or 1.0), y, u, rows)


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _reader(lines: Any, delimiter: str) -> Any:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(
        lines, delimiter=delimiter, skipinitialspace=delimiter not in "\t ", strict=False
    )


def _key(name: str) -> str:
    return re.sub(r"[\s_\u200b\ufeff]", "", name).strip("'\"").casefold()


def _matches(titles: list[str], names: list[str]) -> list[int]:
    """The columns with one of the names: as written if any is, else with ever less regard."""
    bare = [UNIT.sub("", title[:300]).strip() for title in titles]
    for spelled, form in ((titles, str.strip), (bare, str.strip), (titles, _key), (bare, _key)):
        if found := [k for k, title in enumerate(spelled) if form(title) in map(form, names)]:
            return found
    return []


def _with_header(data: bytes, wanted: list[list[str]], encoding: str | None) -> tuple[str, Header]:
    """Numbers read alike in every code page, so the right one is that in which the names match."""
    encoding = encoding or marked_encoding(data)
    if encoding:
        text = decoded(data, encoding)
        return text, _header(text, wanted)
    errors = []
    for page in CODE_PAGES:
        try:
            header = _header(decoded(data[: 2**20].decode(page, "replace").encode()), wanted)
        except ob.InputError as error:
            errors.append(error)
        else:
            return decoded(data.decode(page, "replace").encode()), header
    raise errors[0]


def _header(text: str, wanted: list[list[str]]) -> Header:
    candidates = []
    for line_index, line in enumerate(islice(_lines(text), MAX_TITLE_LINES)):
        commented = line.lstrip().startswith(COMMENT)
        for delimiter in DELIMITERS:
            try:
                titles: list[str] = next(
                    _reader(
                        [line[:100_000].lstrip("#%/ ") if commented else line[:100_000]], delimiter
                    ),
                    [],
                )
            except csv.Error:
                continue
            found = [_matches(titles, names) for names in wanted]
            # A title or comment may mention the names too, so it ranks below a real header.
            rank = (
                sum(map(bool, found)),
                delimiter != " ",
                not commented,
                len(titles) > 1,
                -line_index,
            )
            candidates.append((rank, line_index, delimiter, titles, found))
    if not candidates:
        raise ob.InputError("The log is empty.")
    _, line_index, delimiter, titles, found = max(candidates, key=lambda candidate: candidate[0])
    for names, positions in zip(wanted, found, strict=True):
        remedy = f"Name it with --column {'t' if names is wanted[0] else names[0]}=TITLE."
        if not positions:
            listed = ", ".join(title.strip()[:40] for title in titles[:30])
            raise ob.InputError(
                f"Row {line_index + 1}, the header, has no column {' or '.join(map(repr, names))}; "
                f"it has: {listed}. {remedy}"
            )
        if len(positions) > 1:
            both = " and ".join(f"{k + 1} ({titles[k]!r})" for k in positions[:2])
            raise ob.InputError(
                f"Row {line_index + 1}: the columns {both} both match {names[0]!r}, which is "
                f"ambiguous. {remedy}"
            )
    chosen = [positions[0] for positions in found]
    for k, position in enumerate(chosen):
        if position in chosen[:k] and wanted[k] != wanted[chosen.index(position)]:
            raise ob.InputError(
                f"Row {line_index + 1}: the column {titles[position]!r} matches two signals. Use "
                "--column."
            )
    return Header(line_index, delimiter, [title.strip() for title in titles], chosen)


def _columns(text: str, header: Header) -> tuple[list[list[str]], Any]:
    columns: list[list[str]] = [[] for _ in header.positions]
    targets = [(column.append, k) for column, k in zip(columns, header.positions, strict=True)]
    rows, width, needed = array("q"), len(header.titles), max(header.positions)
    reader = _reader(islice(_lines(text), header.line + 1, None), header.delimiter)
    try:
        for row in reader:
            number = header.line + 1 + reader.line_num
            if not "".join(row).strip() or (
                row[0].lstrip().startswith(COMMENT) and not _is_sample(row, header)
            ):
                continue
            if len(row) <= needed or (len(row) > width and "".join(row[width:]).strip()):
                raise ob.InputError(
                    f"Row {number} has {len(row)} cells, but the header has {width}: column "
                    f"{min(len(row), width) + 1} is "
                    f"{'missing' if len(row) < width else 'one too many'}. "
                    "Decimal commas need semicolons between the cells."
                )
            if not rows and _is_units(row, header):
                continue
            for append, k in targets:
                append(row[k])
            rows.append(number)
    except csv.Error as error:
        raise ob.InputError(
            f"Row {header.line + 1 + reader.line_num} cannot be read: {error}."
        ) from None
    return columns, rows


def _is_sample(row: list[str], header: Header) -> bool:
    """Whether a row that starts like a comment has a spreadsheet's error or a label there."""
    if len(row) != len(header.titles):
        return False
    if 0 in header.positions:
        return bool(SPREADSHEET_ERROR.fullmatch(row[0]))
    return bool(re.match(r"\s*[-+.,]?\d", row[header.positions[0]]))


def _is_units(row: list[str], header: Header) -> bool:
    """Whether a row holds words and no number where the signals should be: `s, rad, m/s^2`."""
    texts = [row[k] for k in header.positions]
    if any(re.search(r"(?<![\^\w/-])[-+.]?\d(?!/)", text) for text in texts):
        return False
    return any(text.strip().casefold() not in cells.MISSING for text in texts)
