import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from deconv.psf.kernel import Kernel
from deconv.psf.models import gaussian
from deconv.report.page import blind_page, run_page
from deconv.report.views import figures, views
from deconv.restore.run import restore
from deconv.restore.types import Choice, Observation, Result
from deconv.settings.schema import Settings
from tests.cli.tools import field, psf

MARKUP = '<script>alert("x")</script>'
PROBE = """<script>onload = () => document.body.textContent = JSON.stringify({
  widths: [...document.images].map(image => image.naturalWidth),
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  scripts: document.scripts.length, title: document.querySelector("h1").innerText})</script>"""


@pytest.fixture(scope="module")
def page():
    observation = Observation(field(), Kernel(psf(), notes=(MARKUP,)))
    result = restore([observation], Settings())
    result = replace(result, warnings=[MARKUP], choices=result.choices | {"gain": Choice(MARKUP, MARKUP)})
    return run_page(MARKUP, [(MARKUP, observation, result)], [MARKUP + "\x1b"])


def bare(data):
    return Result(data, [], False, "max_iterations")


def test_the_page_has_every_part_and_text_stays_text(page):
    for words in (
        "Before",
        "same stretch",
        "Residuals",
        "PSF",
        "Convergence",
        "Choice of alpha",
        "Sharpness",
    ):
        assert words in page
    assert "<script" not in page
    assert "\x1b" not in page
    assert page.count(html.escape(MARKUP)) == 8
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


@pytest.mark.parametrize(
    ("data", "kernel"),
    [
        (np.zeros((5, 300)), Kernel(np.ones((1, 1)))),
        (np.full((9, 9), np.nan), Kernel(gaussian(2))),
        (field((6, 20, 24)), Kernel(psf(ndim=3))),
        (1e-18 * field(), Kernel(np.tile(psf(), (2, 3, 1, 1)), (2, 3))),
    ],
    ids=["flat", "nan", "volume", "grid"],
)
def test_odd_frames_are_drawn(data, kernel):
    assert run_page("a", [("", Observation(data, kernel), bare(data))]).count("<img") >= 3


def test_blind_shows_each_wavefront():
    pupil = np.hypot(*np.indices((32, 32)) - 15.5) < 8
    phases = np.arange(1, 4)[:, None, None] * np.sign(np.indices((32, 32))[0] - 15.5) * pupil
    made = blind_page(
        "b", field(), bare(field()), psfs=np.tile(psf(), (3, 2, 1, 1)), phases=phases, pupil=1.0 * pupil
    )
    assert re.findall(r"<figcaption>Frame \d: (\d\.\d)", made) == ["1.0", "2.0", "3.0"]


def test_a_large_frame_is_binned_and_a_named_place_has_a_close_up():
    data = np.random.default_rng(0).normal(size=(1601, 1500))
    data[1200:1210, 300:310] += 50
    data[20, 20], data[:, 700] = 1e4, np.nan
    whole, typical, detail = views(data, [(1204, 306)])
    assert whole.of(data).shape == (534, 500)
    assert whole.of(data, noise_like=True)[50:300].std() == pytest.approx(1, abs=0.02)
    assert np.count_nonzero(detail.of(data) > 25) == 100
    assert np.nanmax(typical.of(data)) < 25
    before, after = figures(data + 5, 2 * data + 5, background=5)
    assert (before.flux, after.sharpness) == pytest.approx((np.nansum(data), 4 * np.nansum(data**2)))


def test_a_browser_shows_every_picture(page, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")
    # The page forbids scripts; the probe comes before that rule, so it alone runs.
    path = tmp_path / "report.html"
    path.write_text(
        page.replace('<meta name="generator"', PROBE + '<meta name="generator"'), encoding="utf-8"
    )
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync dump-dom"
    )
    flags += " disable-component-update window-size=600,900" + " no-sandbox" * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.run(
        [*command, path.as_uri()], capture_output=True, text=True, timeout=120, check=True
    ).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom)[1]))
    assert len(seen["widths"]) == page.count("<img") >= 6
    assert min(seen["widths"]) > 0
    assert (seen["overflow"], seen["scripts"], seen["title"]) == (0, 1, MARKUP)
