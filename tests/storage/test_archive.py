import numpy as np
import pytest

from jkrig.storage.archive import write_arrays


def test_numpy_finds_just_the_arrays_that_were_written(tmp_path):
    write_arrays(tmp_path / "a.npz", {"file": np.arange(3.0), "header": np.asarray("{}")})
    with np.load(tmp_path / "a.npz") as found:
        assert {name: found[name].tolist() for name in found} == {"file": [0, 1, 2], "header": "{}"}


def test_nothing_is_pickled(tmp_path):
    with pytest.raises(ValueError, match="allow_pickle"):
        write_arrays(tmp_path / "a.npz", {"objects": np.array([{}])})
