"""`blind` on the Sunrise/IMaX pair of solar frames: four patches, then the whole field."""

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

import deconv
from benchmarks.common import public_data, table
from deconv.optics.pupil import PupilGrid

OPTICS = {"diameter": "1 m", "wavelength": "525 nm", "pixel_scale": "0.055 arcsec"}
SIDE, TAPER = 256, 120
CORNERS = list(itertools.product((200, 480), repeat=2))


def without_tilt(result):
    """The wavefront on the pupil, less the plane that only says where the object is."""
    lit = result.pupil > 0.5
    y, x = (axis[lit] for axis in PupilGrid(len(lit), len(lit)).points)
    plane, phase = np.stack([np.ones_like(y), y, x], axis=1), result.phases[0][lit]
    return phase - plane @ np.linalg.lstsq(plane, phase)[0]


def contrast(image):
    return f"{image.std() / image.mean():.1%}"


def patches(files, optics):
    """Prints the figures of each patch, and gives the results."""
    pair = np.array([fits.getdata(file) for file in files])
    cuts = [pair[:, y : y + SIDE, x : x + SIDE] for y, x in CORNERS]
    results = [deconv.blind(cut, optics=optics, diversity={"defocus": [0, 1]}, threads=1) for cut in cuts]
    table(
        ("corner", "contrast before", "after", "rad rms", "misfit", "ended by"),
        (
            (
                corner,
                contrast(cut[0]),
                contrast(r.image),
                float(without_tilt(r).std()),
                float(r.misfits[0]),
                r.reason,
            )
            for corner, cut, r in zip(CORNERS, cuts, results, strict=True)
        ),
    )
    measures = {"wavefronts": without_tilt, "Zernike terms 4 to 21": lambda result: result.zernike[0, 3:21]}
    for name, measure in measures.items():
        pairs = np.corrcoef([measure(result) for result in results])[np.triu_indices(len(results), 1)]
        print(f"correlations of the {name}:", *(f"{value:.2f}" for value in sorted(pairs)))
    return results


def against_the_baseline(files):
    """CPU time for one patch, beside that of the source tree that DECONV_BASELINE names."""
    if not (baseline := os.environ.get("DECONV_BASELINE")):
        print("skipped the comparison of speed: set DECONV_BASELINE to another version's source tree")
        return
    (y, x), seconds = CORNERS[0], []
    code = (
        "import sys, time; from astropy.io import fits; from deconv import blind\n"
        f"pair = [fits.getdata(name)[{y}:{y + SIDE}, {x}:{x + SIDE}] for name in sys.argv[1:]]\n"
        "began = time.process_time()\n"
        f"blind(pair, optics={OPTICS}, diversity=dict(defocus=[0, 1]), threads=1)\n"
        "print(time.process_time() - began)"
    )
    for tree in (Path(__file__).parents[1], baseline):
        command, env = [sys.executable, "-c", code, *files], os.environ | {"PYTHONPATH": str(tree)}
        seconds.append(float(subprocess.check_output(command, cwd=tree, env=env)))
    print(f"one patch: {seconds[0]:.1f} CPU s against {seconds[1]:.1f}; ratio {seconds[0] / seconds[1]:.2f}")


def whole_field(files, folder):
    """One command, on the frames without their tapered rim."""
    inputs, output = [folder / file.name for file in files], folder / "restored.fits"
    for file, cut in zip(files, inputs, strict=True):
        fits.writeto(cut, fits.getdata(file)[TAPER:-TAPER, TAPER:-TAPER])
    settings = [f"--set=optics.{key}={value}" for key, value in OPTICS.items()] + [
        "--set=diversity.defocus=[0,1]"
    ]
    began = os.times()
    subprocess.run(
        [sys.executable, "-m", "deconv", "blind", *inputs, "-o", output, "--threads=1", *settings], check=True
    )
    before, after = (contrast(fits.getdata(file)) for file in (inputs[0], output))
    print(f"whole field: contrast {before} to {after} in {sum(os.times()[2:4]) - sum(began[2:4]):.0f} CPU s")


def main():
    if not (data := public_data()):
        return
    files = [data / "diversity" / f"imax_{name}.fits" for name in ("focus", "defocus")]
    for obstruction in (0.0, 0.32):
        print(f"obstruction {obstruction}")
        patches(files, OPTICS | {"obstruction": obstruction})
    against_the_baseline(files)
    with tempfile.TemporaryDirectory() as folder:
        whole_field(files, Path(folder))


if __name__ == "__main__":
    main()
