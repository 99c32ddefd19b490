"""`blind` on a 384 x 384 field whose wavefronts, tilts included, change completely from side to side."""

import argparse
import time

import deconv
from benchmarks.blind_frames import FILLED, observe
from benchmarks.common import table
from benchmarks.diversity_scores import strip_errors


def row(scene, seed, strength, patch):
    made = observe(scene, strength, seed, side=384, steps=17)
    began = time.process_time()
    result = deconv.blind(made.channels, diversity={"defocus": [0, 1]}, blind={"patch": patch}, threads=1)
    seconds, errors = time.process_time() - began, strip_errors(result.image, made.truth)
    contrast = float(result.image.std() / made.truth.std())
    fit = result.choices["fit"].value
    return scene, seed, len(result.patches), float(errors.max()), float(errors.min()), contrast, fit, seconds


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", nargs="+", choices=FILLED, default=["smooth", "cells"], help="by turns")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(100, 110))
    parser.add_argument("--strength", type=float, default=5, help="D/r0")
    parser.add_argument("--one", action="store_true", help="one wavefront for the whole field")
    given = parser.parse_args(arguments)
    table(
        ("scene", "seed", "patches", "worst strip's error", "best", "contrast", "fit", "CPU s"),
        (
            row(given.scenes[seed % len(given.scenes)], seed, given.strength, None if given.one else "auto")
            for seed in given.seeds
        ),
    )


if __name__ == "__main__":
    main(None)
