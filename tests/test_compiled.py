import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from deconv.compiled import compiled, log_ratio, loop, machine, variants
from deconv.compiled.arguments import describe, flatten
from tests.cli.tools import BLUR, COMMAND, deconv, field, save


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


SCRIPT = """
import loop, sys
from deconv.compiled import compiling
waits = []
with compiling(0, lambda: waits.append(1)):
    print(int(loop.f()), bool(waits), "numba" in sys.modules)
"""


def started(folder, script=SCRIPT, **variables):
    environment = {**os.environ, "NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1", **variables}
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-c", script], cwd=folder, env=environment, text=True, **pipes)


def result_and_whether_translated(folder, **variables):
    out, errors = started(folder, **variables).communicate()
    assert out.split()[2:] == ["False"], errors
    return out.split()[:2]


def test_code_is_made_again_only_if_damaged_or_changed_and_heeds_no_setting_of_numba(tmp_path):
    write_loops(tmp_path, 7)
    assert result_and_whether_translated(tmp_path) == ["7", "True"]
    assert result_and_whether_translated(tmp_path) == ["7", "False"]
    (stored,) = tmp_path.glob("__pycache__/*.code")
    whole = stored.read_bytes()
    stored.write_bytes(whole[:-50])
    debugging = {"NUMBA_OPT": "0", "NUMBA_BOUNDSCHECK": "1", "NUMBA_DEBUGINFO": "1"}
    (tmp_path / ".numba_config.yaml").write_text("disable_jit: 1")
    assert result_and_whether_translated(tmp_path, **debugging) == ["7", "True"]
    assert stored.read_bytes() == whole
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


@compiled
def every(values, step) -> float:
    return values[::step][0]


def test_a_loop_that_could_raise_is_refused():
    with pytest.raises(TypeError, match=r"every could raise .*step cannot be zero"):
        every(np.ones(3), 1)


def test_a_variant_survives_as_text():
    rows = np.zeros(1, np.dtype([("flag", "?"), ("place", "f8", 2)], align=True))
    kinds = flatten((Pair(np.ones((1, 1, 2), "f4"), 0.5), rows, True), [])
    found, same = variants.from_line(variants.as_line(weighted, kinds))
    assert found is weighted and describe(same) == describe(kinds) and same[1][0].isalignedstruct


@pytest.mark.parametrize("fault", ["compiler", "linker"])
def test_plain_njit_takes_over_with_a_warning(fault, monkeypatch):
    def refuse(*_):
        raise RuntimeError("no such relocation")

    fresh = loop.Loop(logs.function, False)
    monkeypatch.setattr(loop, "IN_USE", [])
    if fault == "compiler":
        fresh.__qualname__, fresh.fingerprint = "nowhere", "not stored"
    else:
        monkeypatch.setattr(machine, "link", refuse)
    with pytest.warns(RuntimeWarning, match="each run compiles"):
        fresh(np.float32([1, 3]), out := np.empty(2, np.float32))
    np.testing.assert_allclose(out, np.log([2, 4]), rtol=1e-5)
    assert not fresh.is_stored()


def test_loops_can_run_as_python(monkeypatch):
    monkeypatch.setattr(loop, "_AS_PYTHON", True)
    rows = np.array([(2.0,)], [("weight", "f8")])
    assert weighted(Pair(np.ones((1, 1, 2)), 3.0), rows, False) == 6
    with pytest.raises(IndexError):
        weighted(Pair(np.ones((1, 1, 1)), 3.0), rows, False)


def test_processes_that_start_together_compile_once(tmp_path):
    write_loops(tmp_path, 7)
    # Each compiler imports the loop's module, and so notes what it stores.
    spy = f"""
from deconv.compiled.store import Slot
keep = Slot.keep
def noting(slot, code):
    with open({str(tmp_path / "made")!r}, "a") as file:
        print(slot.name, file=file)
    keep(slot, code)
Slot.keep = noting
"""
    (tmp_path / "inner.py").write_text((tmp_path / "inner.py").read_text() + spy)
    assert [one.communicate()[0].split()[0] for one in [started(tmp_path) for _ in range(2)]] == ["7"] * 2
    assert (tmp_path / "made").read_text().count("loop.f.") == 1


def test_what_is_stored_in_an_installation_is_on_its_list_of_files(tmp_path):
    (package := tmp_path / "tool").mkdir()
    (record := tmp_path / "tool-1.0.dist-info" / "RECORD").parent.mkdir()
    record.touch()
    (package / "__init__.py").touch()
    (package / "loop.py").write_text(
        "from deconv.compiled import compiled\n@compiled\ndef f() -> int: return 7"
    )
    assert started(tmp_path, "from tool import loop; print(loop.f())").communicate()[0] == "7.0\n"
    listed = {tmp_path / line.split(",")[0] for line in record.read_text().splitlines()}
    assert listed and listed == set(package.glob("__pycache__/*"))


def test_the_list_of_usual_loops_is_current():
    script = "from deconv.api.rehearsal import usual_variants; print(usual_variants(), end='')"
    found = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert found == variants.USUAL.read_text(), "run python -m deconv.api.rehearsal"


def test_precompile_reaches_every_loop(monkeypatch):
    package = importlib.import_module("deconv")
    names = [one.name for one in pkgutil.walk_packages(package.__path__, "deconv.")]
    sources = [
        name for name in names if "@compiled" in Path(importlib.util.find_spec(name).origin).read_text()
    ]
    values = [value for name in sources for value in vars(importlib.import_module(name)).values()]
    missed = {value for value in values if isinstance(value, loop.Loop) and not value.is_inlined}
    assert missed
    for one in missed:
        monkeypatch.setattr(one, "_linked", {})
    monkeypatch.setattr(loop, "IN_USE", [])
    assert "compiled and stored" in deconv("precompile").output
    reached = [one for one, _ in loop.IN_USE]
    while reached:
        missed.discard(one := reached.pop())
        reached += [value for value in one.used().values() if isinstance(value, loop.Loop)]
    assert not {one.__qualname__ for one in missed}


def failure(folder, preparation):
    """What a run says that starts in a process which has been restricted in this way."""
    script = f"import ctypes, os, resource, sys; {preparation}; os.execv(sys.argv[1], sys.argv[1:])"
    command = (*COMMAND, "run", save(folder / "a.fits", field()), *BLUR, "--threads", "1")
    done = subprocess.run([sys.executable, "-c", script, *command], capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("this kernel cannot deny executable memory")
    assert done.returncode == 1 and "Traceback" not in done.stderr and "unexpected" not in done.stderr
    return done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs prctl")
def test_a_process_without_executable_memory_is_told_so(tmp_path):
    assert "executable" in failure(tmp_path, "ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) and sys.exit(77)")


@pytest.mark.skipif(sys.platform != "linux", reason="others do not enforce the limit")
@pytest.mark.parametrize("megabytes", [80, 280])
def test_a_small_address_space_is_named(tmp_path, megabytes):
    limit = f"resource.setrlimit(resource.RLIMIT_AS, ({megabytes << 20},) * 2)"
    assert "ulimit -v" in failure(tmp_path, limit).splitlines()[-1]
