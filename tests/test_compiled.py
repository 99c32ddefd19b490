import os
import subprocess
import sys

import numpy as np

from deconv.compiled import compiled, log_ratio


@compiled
def logs(excess, out):
    for i in range(out.size):
        out[i] = log_ratio(np.float32(1), excess[i])


def test_the_single_precision_log_keeps_its_digits():
    excess = np.float32(np.r_[-np.geomspace(1e-7, 0.999, 500), np.geomspace(1e-7, 1e30, 500)])
    logs(excess, out := np.empty_like(excess))
    np.testing.assert_allclose(out, np.log1p(excess.astype(float)), rtol=1e-5)


def test_code_is_kept_among_the_temporary_files_if_nothing_else_can_be_written(tmp_path):
    (tmp_path / "loop.py").write_text("from deconv.compiled import compiled\n@compiled\ndef f(): return 7\n")
    # Files in the way of both folders stop even root.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "temp").mkdir()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    environment = {**os.environ, **home, "TMPDIR": str(tmp_path / "temp"), "NUMBA_CACHE_DIR": ""}
    printed = subprocess.check_output(
        [sys.executable, "-c", "import loop; print(loop.f())"], cwd=tmp_path, env=environment
    )
    assert printed == b"7\n"
    assert list((tmp_path / "temp").glob("deconv-code-*/*/*.nbi"))
