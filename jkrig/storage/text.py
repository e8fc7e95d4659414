"""This module reads text and numbers as other programs write them."""

import re

# Latin-1 takes any bytes, so numbers survive whatever else a solver's output holds.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
# Fortran writes D for E, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|(?<=\d{4})([+-]\d{3}))?", re.ASCII
)


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Return the text without NULs, which pad fixed fields and the letters of unmarked UTF-16."""
    from charset_normalizer import from_bytes

    if encoding:
        try:
            text = raw.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"the text cannot be read as {encoding!r}: {error}") from None
    else:
        # With no sample to judge, the first valid encoding wins. A few names among numbers are too
        # little to judge by: one short UTF-8 table in 25 would be taken for Windows-1252.
        readings = from_bytes(
            raw, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
        )
        text = str(readings.best())
    return text.lstrip("\ufeff").replace("\0", "")


def parse_number(text: str) -> float | None:
    text = text.strip().replace("\u2212", "-")
    if re.fullmatch(r"[+-]?(nan|inf|infinity)", text, re.IGNORECASE):
        return float(text)
    match = _NUMBER.fullmatch(text)
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None
