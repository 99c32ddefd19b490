"""The commands that the manual shows work, and its links lead somewhere."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.parametrize("page", ["README.md", "docs/psf.md", "docs/solvers.md"])
def test_the_commands_of_a_page_run_on_a_frame(page, tmp_path):
    lines = [
        line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("deconv ")
    ]
    assert lines
    for number, line in enumerate(lines):
        (folder := tmp_path / str(number)).mkdir()
        (folder / "night").mkdir()
        star = "" if "-o psf.fits" in line else "cp s/psf.fits psf.fits;"
        size = 256 if "stars" in line else 48
        setup = f"deconv simulate stars --size {size} --background 100 -o s; cp s/data.fits frame.fits;"
        shell(f"{setup} cp frame.fits night/; {star} {line}", folder)


def test_the_demo_leaves_a_picture(tmp_path):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))["main"](tmp_path)
    assert (tmp_path / "before_after.png").read_bytes().startswith(b"\x89PNG")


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
