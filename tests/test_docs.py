"""The commands that the manual shows work, and its links lead somewhere."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.tools import deconv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env={**os.environ, "PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_the_tutorial_runs_as_it_stands(tmp_path):
    shell("\n".join(blocks("docs/tutorial.md", "sh")), tmp_path)
    subprocess.run([sys.executable, "-c", *blocks("docs/tutorial.md", "python")], cwd=tmp_path, check=True)
    for name in ("field/data.deconv.fits.html", "smoother.png", "restored/data.deconv.fits", "python.fits"):
        assert (tmp_path / name).is_file()


def commands(page):
    return [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("deconv ")]


@pytest.mark.parametrize(
    ("page", "scene"),
    [("docs/psf.md", "stars --size 96"), ("docs/solvers.md", "surface --size 32 --psf gaussian:2.5")],
)
def test_the_commands_of_a_page_run_on_a_frame(page, scene, tmp_path, monkeypatch):
    assert commands(page)
    deconv("simulate", *scene.split(), "--background", 100, "-o", tmp_path)
    for number, line in enumerate(commands(page)):
        (folder := tmp_path / str(number)).mkdir()
        shutil.copy(tmp_path / "data.fits", folder / "frame.fits")
        if "-o psf.fits" not in line:
            shutil.copy(tmp_path / "psf.fits", folder)
        monkeypatch.chdir(folder)
        deconv(*shlex.split(line)[1:])


def test_the_demo_runs_the_commands_of_the_readme_and_draws_its_pictures(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))["main"](tmp_path)
    assert re.findall(r"^\$ (.*)", capsys.readouterr().out, re.MULTILINE) == commands("README.md")
    pictures = re.findall(r"\]\(docs/(\w+\.png)\)", (ROOT / "README.md").read_text())
    assert len(pictures) == len(commands("README.md"))
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in pictures)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_blind_example_runs_as_it_stands(tmp_path):
    shell("\n".join(blocks("docs/blind.md", "sh")), tmp_path)
    assert list((tmp_path / "pair").glob("*.deconv.fits.html"))
