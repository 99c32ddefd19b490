"""How well `blind` recovers PSFs and objects, given only the optics and the defocus.

128 x 128 pixels, 4 frames in 2 channels, one wave of defocus, Poisson noise and 3 electrons of read noise.
"""

import argparse
import time

import numpy as np

import deconv
from benchmarks.diversity_scores import aligned_error, binary_figures
from deconv.psf.kernel import Kernel
from deconv.restore.run import restore
from deconv.restore.types import Observation
from deconv.settings.schema import Settings
from deconv.simulate.atmosphere import Atmosphere, observe
from deconv.simulate.camera import Camera
from deconv.simulate.scenes import binary_star, satellite

SHAPE = (128, 128)
SCENES = {"binary": (binary_star, 1e6), "satellite": (satellite, 2e7)}
DIVERSITY = {"defocus": [0, 1]}


def simulate(scene, strength, seed, frames=4):
    draw, photons = SCENES[scene]
    return observe(draw(SHAPE), Atmosphere(strength), Camera(photons), frames=frames, seed=seed)


def measure(scene, strength, seed):
    """The figures of one data set."""
    made, began = simulate(scene, strength, seed), time.process_time()
    result = deconv.blind(made.data.swapaxes(0, 1), diversity=DIVERSITY, threads=1)
    figures = {
        "cpu": time.process_time() - began,
        "psf": np.array([aligned_error(a[0], b[0]) for a, b in zip(result.psfs, made.psfs, strict=True)]),
        "misfit": result.misfits,
        "warned": any("the fit is" in warning for warning in result.warnings),
    }
    if scene == "binary":
        ratio, separation = binary_figures(result.image - result.choices["background"].value)
        true_ratio, true_separation = binary_figures(made.truth)
        return figures | {
            "ratio": abs(ratio / true_ratio - 1),
            "separation": abs(separation - true_separation),
        }
    pairs = zip(made.data.reshape(-1, *SHAPE), made.psfs.reshape(-1, *SHAPE), strict=True)
    known = restore([Observation(frame, Kernel(psf)) for frame, psf in pairs], Settings(), threads=1)
    error = aligned_error(result.image, made.truth)
    return figures | {"error": error, "over known": error / aligned_error(known.image, made.truth)}


def summary(rows):
    psf = np.array([row["psf"] for row in rows])
    silent = sum(row["psf"].max() >= 0.2 and not row["warned"] for row in rows)
    text = (
        f"PSF error: median {np.median(psf):.3f}, worst {psf.max():.3f}, {np.mean(psf < 0.2):.0%} under 0.2; "
        f"{sum(row['warned'] for row in rows)} sets warned, {silent} with an error over 0.2 did not"
    )
    for name in [name for name in rows[0] if name not in ("psf", "misfit", "warned")]:
        values = [row[name] for row in rows]
        text += f"; {name}: median {np.median(values):.3g}, worst {max(values):.3g}"
    return text


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=list(SCENES))
    parser.add_argument("--strengths", nargs="+", type=float, default=[3, 6, 10], help="D/r0")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(100, 110))
    given = parser.parse_args(arguments)
    for strength in given.strengths:
        for scene in given.scenes:
            rows = []
            for seed in given.seeds:
                rows.append(measure(scene, strength, seed))
                print(
                    f"  seed {seed}:",
                    *(f"{k} {np.round(np.float64(v), 3)}" for k, v in rows[-1].items()),
                    flush=True,
                )
            print(f"{scene}, D/r0 = {strength:g}: {summary(rows)}", flush=True)


if __name__ == "__main__":
    main(None)
