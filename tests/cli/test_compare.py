import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.cli.tools import BLUR, deconv, field, save, table

STUDY = Path(__file__).parents[2] / "examples" / "thesis_study.py"
PROBLEM = (*BLUR, "--prior", "laplacian", "--alpha", "1e-4", "--set", "boundary=periodic")


def test_by_default_every_solver_that_suits_reaches_one_minimum():
    save("a.fits", field((24, 24)))
    result = deconv("compare", "a.fits", *PROBLEM, "--noise", "gaussian")
    rows = table("a.compare.csv")
    assert {"lbfgs", "gpcg", "barrier", "fista"} <= {row["solver"] for row in rows}
    values = [float(row["objective"]) for row in rows]
    assert values == pytest.approx([min(values)] * len(rows), rel=1e-3)
    assert all(row["solver"] in result.stdout for row in rows)
    assert len(table("a.compare.log.csv")) == sum(int(row["iterations"]) + 1 for row in rows)
    assert Path("a.compare.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in deconv("compare", "a.fits", *PROBLEM, code=1).output


def test_parameters_a_truth_and_a_solver_without_a_prior():
    files = save("a.fits", field()), "--truth", save("t.fits", np.ones((40, 48))), "-o", "out/"
    solvers = "--solver", "gprncg,gprncg:preconditioner=false", "--solver", "rl"
    assert not deconv("compare", *files, *PROBLEM, *solvers, "--iterations", "3", "-q").output
    on, off, rl = table("out/a.compare.csv")
    assert (on["prior"], off["prior"], rl["prior"]) == ("laplacian", "laplacian", "none")
    assert on["objective"] != off["objective"]
    assert all(row["iterations"] == "3" and float(row["error"]) > 0 for row in (on, off, rl))


def test_what_is_automatic_bends_to_the_solvers():
    deconv("compare", save("a.fits", field()), *BLUR, "--solver", "lbfgs,gpcg", "--iterations", "2")
    assert [row["prior"] for row in table("a.compare.csv")] == ["laplacian"] * 2


@pytest.mark.parametrize(
    ("solvers", "message"),
    [
        ("newton", "no solver 'newton'"),
        ("lbfgs:memory=0", "memory"),
        ("rl,gpcg", "no noise model"),
        ("chambolle-pock", "use lbfgs"),
    ],
)
def test_solvers_that_cannot_work_are_refused_before_the_file_is_read(solvers, message):
    assert message in deconv("compare", "absent.fits", *PROBLEM, "--solver", solvers, code=2).output


def test_the_thesis_study_runs(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["thesis_study.py", "--size", "24"])
    # Rendering three dozen panels would take most of the time; the compare tests render the same curves.
    monkeypatch.setattr("deconv.report.plots.png", lambda figure: b"")
    runpy.run_path(str(STUDY), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.count("| binary") == printed.count("| satellite") == 6
    assert "not reached" not in printed
    assert len(list(Path("out/thesis_study").glob("*.png"))) == 3


@pytest.mark.parametrize("percent", [1, 10])
def test_the_preconditioner_halves_the_ffts_on_the_binary_star(percent):
    study = runpy.run_path(str(STUDY))
    frame = study["Frame"].simulate("binary", percent, 128)
    on, off = (
        study["run"](frame, frame.objective("poisson", "identity", 1e-9), solver)
        for solver in list(study["CONVEX"].values())[:2]
    )
    assert on.reason == off.reason == "gradient"
    assert on.history[-1].ffts <= off.history[-1].ffts / 2
