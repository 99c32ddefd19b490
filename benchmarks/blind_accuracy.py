"""How well `blind` recovers PSFs in strong turbulence, given only the optics and the defocus.

128 x 128 pixels, 4 frames in 2 channels, one wave of defocus, Poisson noise and 3 electrons of read noise.
"""

import argparse
import time

import numpy as np

import deconv
from benchmarks.blind_frames import FILLED, ON_SKY, observe
from benchmarks.diversity_scores import aligned_error, scene_figures

DIVERSITY = {"defocus": [0, 1]}


def measure(scene, strength, seed):
    """The figures of one data set. The PSF error is that of the focused channel, after alignment."""
    made, began = observe(scene, strength, seed), time.process_time()
    result = deconv.blind(made.channels, diversity=DIVERSITY, threads=1)
    seconds, (contrast, error) = time.process_time() - began, scene_figures(result.image, made.truth)
    return {
        "cpu": seconds,
        "psf": np.array([aligned_error(a[0], b[0]) for a, b in zip(result.psfs, made.psfs, strict=True)]),
        "misfit": result.misfits,
        "warned": any("the fit is" in warning for warning in result.warnings),
        "contrast": contrast,
        "error": error,
    }


def summary(rows):
    psf = np.array([row["psf"] for row in rows])
    silent = sum(row["psf"].max() >= 0.2 and not row["warned"] for row in rows)
    text = (
        f"PSF error: median {np.median(psf):.3f}, worst {psf.max():.3f}, {np.mean(psf < 0.2):.0%} under 0.2; "
        f"{sum(row['warned'] for row in rows)} sets warned, {silent} with an error over 0.2 did not"
    )
    for name in [name for name in rows[0] if name not in ("psf", "misfit", "warned")]:
        values = [row[name] for row in rows]
        text += f"; {name}: median {np.median(values):.3g}, {min(values):.3g} to {max(values):.3g}"
    return text


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", nargs="+", choices=[*ON_SKY, *FILLED], default=["satellite"])
    parser.add_argument("--strengths", nargs="+", type=float, default=[10, 15], help="D/r0")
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
