"""The second release also called itself 0.1.0. Its outputs stay up to date, and its summaries repeat them.

The folder 0.1.0-second holds what it made of `COMMANDS`, with the name of the folder changed to @HERE@. Never
make these files again with a later version.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from tests.cli.tools import deconv, summary
from tests.upgrade.test_upgrade import contents

COMMANDS = {
    "measured.fits": "a.fits --psf psf_a.fits --resolution 2 --errors --catalog",
    "named.fits": "a.fits --psf moffat:3.5 --prior hessian",
    "joint.fits": "a.fits b.fits --joint --psf psf_a.fits --psf psf_b.fits",
}


@pytest.fixture(autouse=True)
def as_it_was_left(in_a_scratch_folder):
    shutil.copytree(Path(__file__).with_name("0.1.0-second"), ".", dirs_exist_ok=True)
    for path in Path().glob("*.json"):
        path.write_text(path.read_text().replace("@HERE@", str(Path.cwd())))


@pytest.mark.parametrize("output", COMMANDS)
def test_outputs_are_up_to_date_although_the_version_has_moved(output):
    before = contents()
    assert summary(output)["version"] == "0.1.0" not in deconv("--version").output
    assert "up to date" in deconv("run", *COMMANDS[output].split(), "-o", output, "--overwrite").output
    assert contents() == before


@pytest.mark.parametrize("output", COMMANDS)
def test_a_summary_repeats_its_choices(output):
    frames = COMMANDS[output].partition(" --")[0].split()
    deconv("run", *frames, "-c", f"{output}.json", "-o", "new.fits")
    old, new = (summary(name)["results"][0] for name in (output, "new.fits"))
    assert not new["trials"]
    for name in ("psf", "psf 2", "prior", "alpha", "delta", "grain", "resolution"):
        if name in old["choices"]:
            assert new["choices"][name]["value"] == pytest.approx(old["choices"][name]["value"])
    # In that release, naming the prior turned the refinement off.
    assert ("refined psf" in new["choices"]) == (output != "named.fits")
    if output != "named.fits":
        old, new = (fits.getdata(name) for name in (output, "new.fits"))
        # The stars are fitted in another way since then.
        assert np.linalg.norm(new - old) < 0.05 * np.linalg.norm(old - 100)
