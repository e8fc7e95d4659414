from pathlib import Path

import pytest
from helpers import python

CODE = """
import jax, numpy as np
from jkrig.numerics import compiling

def maps():
    return len(open("/proc/self/maps").readlines())

function = compiling.host_jit(lambda x: jax.numpy.sin(x).cumsum())
function(np.ones(1))
before = maps()
for size in range(2, 22):
    function(np.ones(size))
compiling.release_if_crowded()
kept = maps()
compiling._CROWDED = 0
compiling.release_if_crowded()
print(kept - before, maps() - before)
"""


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="Linux alone has this limit")
@pytest.mark.slow
def test_compiled_code_is_released_only_when_the_memory_maps_run_short():
    kept, left = map(int, python(CODE).split())
    assert kept > 40 and left < kept / 4
