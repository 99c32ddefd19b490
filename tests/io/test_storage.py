import io
import multiprocessing
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from deconv.io.atomic import BusyError, Staging, atomic, claim, sweep
from deconv.io.storage import Bytes, FixedAxes, RawArray, slabs
from tests.cli.tools import hidden


@st.composite
def cases(draw):
    shape = draw(arrays.array_shapes(min_dims=1, max_dims=3, max_side=70))
    steps = st.sampled_from([None, 1, 3])
    return shape, tuple(
        slice(draw(st.integers(-n, n)), draw(st.none() | st.integers(0, n + 2)), draw(steps)) for n in shape
    )


@given(cases())
def test_a_region_on_disk_is_the_region_of_the_array(case):
    shape, region = case
    array = np.arange(np.prod(shape), dtype=">f8").reshape(shape)
    file = io.BytesIO(b"abc" + array.tobytes())
    stored = RawArray(Bytes(file), 3, shape, array.dtype)
    np.testing.assert_array_equal(stored[region], array[region])
    stored[region] = array[region] = -array[region] - 1
    assert file.getvalue() == b"abc" + array.tobytes()


@given(arrays.array_shapes(min_dims=1, max_dims=4, max_side=7), st.integers(1, 60))
def test_slabs_cover_an_array_in_order(shape, size):
    array = np.arange(np.prod(shape)).reshape(shape)
    pieces = [array[region].ravel() for region in slabs(shape, size)]
    np.testing.assert_array_equal(np.concatenate(pieces), array.ravel())
    assert max(map(len, pieces)) <= size


def test_a_section_fixes_axes_anywhere():
    array = np.arange(120).reshape(2, 3, 4, 5)
    section = FixedAxes(array, (None, 1, None, 4))
    np.testing.assert_array_equal(section[slice(0, 2), slice(1, 3)], array[:, 1, 1:3, 4])


def test_a_failed_write_leaves_the_old_file_and_nothing_else():
    Path("a").write_text("old")
    with pytest.raises(RuntimeError), Staging() as staging:
        staging.add(Path("a")).write_text("new")
        staging.add(Path("b")).write_text("new")
        raise RuntimeError
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"a": "old"}


def test_a_claim_excludes_others_and_a_sweep_spares_live_work():
    name = Path("x" * 250)
    with claim(name), atomic(name) as target:
        with pytest.raises(BusyError), claim(name):
            pass
        target.write_text("done")
        sweep(Path())
        assert len(hidden(".")) == 2
    assert (name.read_text(), hidden(".")) == ("done", [])


def die_while_writing():
    with claim(Path("a")), atomic(Path("a")) as target:
        target.write_text("half")
        os.kill(os.getpid(), 9)


def test_what_a_killed_process_held_is_free_and_is_swept():
    process = multiprocessing.get_context("fork").Process(target=die_while_writing)
    process.start()
    process.join()
    assert len(hidden(".")) == 2
    with claim(Path("a")):
        sweep(Path())
    assert list(Path().iterdir()) == []
