"""The contrast and the error of `blind` on scenes of 128 x 128 pixels that fill the field."""

import argparse
import time

import numpy as np

import deconv
from benchmarks.blind_frames import FILLED, observe
from benchmarks.common import table
from benchmarks.diversity_scores import scene_figures

CASES = {
    "static": ("static", 4, (0, 1)),
    "turbulence": (5, 4, (0, 1)),
    "no-diversity": (5, 12, (0,)),
}
"""The aberrations or D/r0, the frames, and the defocus of each channel."""


def measure(case, scene, seed, level):
    strength, frames, waves = CASES[case]
    made = observe(scene, strength, seed, frames=frames, waves=waves, level=level)
    began = time.process_time()
    result = deconv.blind(made.channels, diversity={"defocus": list(waves)}, threads=1)
    seconds = time.process_time() - began
    return *scene_figures(result.image, made.truth), seconds, bool(result.warnings)


def row(case, scene, seeds, level):
    contrast, error, seconds, warned = np.transpose([measure(case, scene, seed, level) for seed in seeds])
    print(f"  {case}, {scene}: contrast", contrast.round(3), "error", error.round(3), flush=True)
    spread = f"{contrast.min():.3f} to {contrast.max():.3f}"
    return case, scene, spread, np.median(error), error.max(), int(warned.sum()), np.median(seconds)


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--scenes", nargs="+", choices=FILLED, default=list(FILLED))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(100, 110))
    parser.add_argument("--level", type=float, default=4e4, help="photons in a pixel")
    given = parser.parse_args(arguments)
    table(
        ("case", "scene", "contrast over the truth's", "median error", "worst", "warned", "CPU s"),
        [row(case, scene, given.seeds, given.level) for case in given.cases for scene in given.scenes],
    )


if __name__ == "__main__":
    main(None)
