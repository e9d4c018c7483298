"""Text as people's tools save it, and text that spreadsheets must not run."""

import codecs
import warnings

import obsynth as ob

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that the bytes themselves show, or `None` for some code page."""
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decoded(data: bytes, encoding: str | None = None) -> str:
    """The text, with `\\n` for every line end and without marks that editors add."""
    encoding = encoding or marked_encoding(data)
    if encoding is None:
        warnings.warn(
            "The file is not UTF-8 and was read as Windows-1252. If a name looks wrong, save the "
            "file as UTF-8.",
            stacklevel=2,
        )
    try:
        text = data.decode(encoding or "cp1252", errors="strict" if encoding else "replace")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ob.InputError(
            f"Line {line} is not valid {encoding}. Save the file as UTF-8."
        ) from None
    except LookupError:
        raise ob.InputError(f"Unknown encoding {encoding!r}.") from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ob.InputError("This is not a text file. From a spreadsheet, save it as CSV.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def inert(cell: object) -> object:
    """A CSV cell that a spreadsheet shows, and does not take for a formula."""
    runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if runs else cell
