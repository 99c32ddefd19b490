import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from deconv.compiled import compiled, log_ratio


@compiled
def logs(excess, out):
    for i in range(out.size):
        out[i] = log_ratio(np.float32(1), excess[i])


def test_the_single_precision_log_keeps_its_digits():
    excess = np.float32(np.r_[-np.geomspace(1e-7, 0.999, 500), np.geomspace(1e-7, 1e30, 500)])
    logs(excess, out := np.empty_like(excess))
    np.testing.assert_allclose(out, np.log1p(excess.astype(float)), rtol=1e-5)


class Pair(NamedTuple):
    values: np.ndarray
    factor: float


@compiled
def weighted(pair, rows, doubled) -> float:
    total = 0.0
    for i in range(len(rows)):
        total += rows[i].weight * pair.values[i, -1, 1] * pair.factor
    return 2 * total if doubled else total


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_a_loop_gets_arrays_records_numbers_and_named_tuples(dtype):
    values = np.arange(60, dtype=dtype).reshape(5, 3, 4)[1:]
    rows = np.zeros(4, np.dtype([("flag", "?"), ("weight", "f8")], align=True))
    rows["weight"] = 1, 2, 3, 4
    assert weighted(Pair(values, np.float32(0.5)), rows, True) == rows["weight"] @ values[:, -1, 1]


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="C-ordered"):
        logs(np.ones(8, np.float32)[::2], np.ones(4, np.float32))


def write_loops(folder, value):
    (folder / "inner.py").write_text(
        f"from deconv.compiled import inlined\nVALUE = {value}\n@inlined\ndef g(): return VALUE\n"
    )
    (folder / "loop.py").write_text(
        "from deconv.compiled import compiled\nfrom inner import g\n@compiled\ndef f() -> int: return g()\n"
    )


def result_and_whether_translated(folder, **variables):
    script = "import loop, sys; print(int(loop.f()), 'numba' in sys.modules)"
    environment = {**os.environ, "NUMBA_CACHE_DIR": "", **variables}
    return subprocess.check_output(
        [sys.executable, "-Bc", script], cwd=folder, env=environment, text=True
    ).split()


def test_stored_code_needs_no_numba_until_it_is_damaged_or_what_it_uses_changes(tmp_path):
    write_loops(tmp_path, 7)
    assert result_and_whether_translated(tmp_path) == ["7", "True"]
    assert result_and_whether_translated(tmp_path) == ["7", "False"]
    (stored,) = tmp_path.glob("__pycache__/*.code")
    stored.write_bytes(stored.read_bytes()[:-50])
    assert result_and_whether_translated(tmp_path) == ["7", "True"]
    write_loops(tmp_path, 8)
    assert result_and_whether_translated(tmp_path, NUMBA_DISABLE_JIT="1") == ["8", "True"]


@pytest.mark.parametrize("mode", [0o700, 0o777])
def test_code_is_kept_among_the_temporary_files_if_nothing_else_can_be_written(tmp_path, mode):
    write_loops(tmp_path, 7)
    # Files in the way of both folders stop even root.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (private := tmp_path / "temp" / f"deconv-code-{os.getuid()}").mkdir(parents=True)
    private.chmod(mode)
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home")) | {
        "TMPDIR": str(private.parent)
    }
    assert result_and_whether_translated(tmp_path, **places) == ["7", "True"]
    assert bool(list(private.glob("*/*.code"))) == (mode == 0o700)
