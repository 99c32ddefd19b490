import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

from benchmarks.diversity_scores import aligned_error
from deconv.cli import main


def deconv(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def blind(folder, *more):
    channels = [folder / "channel0.fits", folder / "channel1.fits"]
    return deconv(
        "blind",
        *channels,
        "-c",
        folder / "settings.yaml",
        "--threads=1",
        "--prior=relative",
        "--alpha=1e-3",
        *more,
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("blind")
    deconv("simulate", "binary", "-o", folder, "--size=64", "--defocus=0,1", "--frames=2", "--turbulence=2")
    fits.setval(folder / "channel0.fits", "OBJECT", value="a binary")
    outcome = blind(folder, "--report", "--truth", folder / "truth.fits")
    assert outcome.exit_code == 0, outcome.output
    return folder


def test_the_output_holds_the_object_and_the_wavefronts(folder):
    with fits.open(folder / "channel0.deconv.fits", checksum=True) as file:
        assert [hdu.name for hdu in file] == ["PRIMARY", "PSF", "PHASE", "PUPIL", "ZERNIKE"]
        assert file[0].data.shape == (64, 64)
        assert file[0].header["OBJECT"] == "a binary"
        np.testing.assert_allclose(file["PSF"].data.sum(axis=(2, 3)), np.ones((2, 2)), rtol=1e-5)
        assert aligned_error(file["PSF"].data[1, 1], fits.getdata(folder / "psf.fits")[1, 1]) < 0.05
        assert file["PHASE"].data.shape == (2, *file["PUPIL"].data.shape)
        assert file["ZERNIKE"].data.names == ["frame", "noll", "radians"]
        assert set(file["ZERNIKE"].data["frame"]) == {0, 1}
    result = json.loads((folder / "channel0.deconv.fits.json").read_text())["results"][0]
    assert result["converged"] and result["choices"]["fit"]["value"] == "good"
    assert (folder / "channel0.deconv.fits.log.csv").read_text().splitlines()[0].endswith(",error")
    assert "<img" in (folder / "channel0.deconv.fits.html").read_text()


def test_a_rerun_is_skipped_and_other_settings_are_refused(folder):
    assert "up to date" in blind(folder).output
    refused = blind(folder, "--set", "blind.restarts=1")
    assert refused.exit_code == 1 and "--overwrite" in refused.output


def test_the_recovered_blur_can_be_fed_to_run(folder, tmp_path):
    found = folder / "channel0.deconv.fits"
    fits.writeto(tmp_path / "frame.fits", fits.getdata(folder / "channel1.fits")[1])
    assert (
        deconv(
            "run", tmp_path / "frame.fits", "--psf", found, "--prior=relative", "--alpha=1e-3", "--threads=1"
        ).exit_code
        == 0
    )
    assert aligned_error(fits.getdata(tmp_path / "frame.deconv.fits"), fits.getdata(found)) < 0.2


def test_the_phase_and_the_pupil_make_the_psf(folder, tmp_path):
    found = folder / "channel0.deconv.fits"
    fits.writeto(tmp_path / "phase.fits", fits.getdata(found, "PHASE")[1])
    deconv(
        "psf", "--pupil", found, "--phase", tmp_path / "phase.fits", "--size=64", "-o", tmp_path / "psf.fits"
    )
    formed, written = fits.getdata(tmp_path / "psf.fits"), fits.getdata(found, "PSF")[1, 0]
    assert np.linalg.norm(formed - written) < 0.05 * np.linalg.norm(written)


def test_channels_that_do_not_match_leave_nothing_behind(folder, tmp_path):
    fits.writeto(tmp_path / "short.fits", fits.getdata(folder / "channel1.fits")[:1])
    common = [folder / "channel0.fits", "-c", folder / "settings.yaml", "-o", tmp_path / "out.fits"]
    shapes, count = deconv("blind", tmp_path / "short.fits", *common), deconv("blind", *common)
    assert shapes.exit_code == 1 and "(1, 64, 64)" in shapes.output
    assert count.exit_code == 2 and "2 values for 1 channel" in count.output
    assert blind(folder, "-o", tmp_path / "out.fits", "--dry-run").exit_code == 0
    assert [path.name for path in tmp_path.iterdir()] == ["short.fits"]


def test_the_example_compares_the_papers_methods(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path), "--size=40", "--ffts=3000"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "phase_diversity.py"), run_name="__main__")
    assert capsys.readouterr().out.count("FFTs") == 4
    assert (tmp_path / "comparison.png").stat().st_size
