"""Text and numbers as other programs write them."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
# Fortran writes D for E, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|(?<=\d{4})([+-]\d{3}))?", re.ASCII
)


def decode(raw: bytes, encoding: str | None = None) -> str:
    """By the byte-order mark, else as UTF-8, else as Windows-1252, which leaves numbers right."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not (marked or encoding) and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    try:
        return raw.decode(marked or encoding or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise ValueError(f"the text is not valid {marked or encoding}: {error}") from None
    return raw.decode("latin-1").translate(_WINDOWS)


def parse_number(text: str) -> float | None:
    text = text.strip().replace("\u2212", "-")
    if re.fullmatch(r"[+-]?(nan|inf|infinity)", text, re.IGNORECASE):
        return float(text)
    match = _NUMBER.fullmatch(text)
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None
