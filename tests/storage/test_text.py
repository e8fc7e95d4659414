import numpy as np
import pytest

from jkrig.storage.text import decode

NAMES = ["Länge", "µ", "°C", "€", "é°", "“q”", "x–y,Œ", "m²;‰", "span"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("rows", [1, 2, 500])
def test_names_in_short_and_long_files(encoding, rows):
    for name in NAMES + ["Länge,Ü,σ", "Нозо", "合計"] * (encoding != "cp1252"):
        text = f"{name}\r\n" + "87.5\r\n" * rows
        assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_a_mark(encoding):
    for text in ("span,gap\n1,2\n", "Länge,µ,°C\n1,2,3\n"):
        assert decode(text.encode(encoding)) == text
    assert decode("Нозо\n1\n".encode(encoding), encoding) == "Нозо\n1\n"


def test_numbers_survive_stray_bytes():
    rng = np.random.default_rng(0)
    for size in rng.integers(1, 300, 500):
        assert "\nstress = 12.5\n" in decode(b"log " + rng.bytes(size) + b"\nstress = 12.5\n")


@pytest.mark.parametrize("encoding", ["klingon", "utf-8"])
def test_a_wrong_encoding_is_named(encoding):
    with pytest.raises(ValueError, match=encoding):
        decode("Länge".encode("cp1252"), encoding)
