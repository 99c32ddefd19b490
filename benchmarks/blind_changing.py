"""The contrast of `blind` on one pair of frames like IMaX's, between which the scene changes."""

import numpy as np

import deconv
from benchmarks.blind_frames import changing_pair
from benchmarks.common import table
from benchmarks.diversity_scores import scene_figures

SEEDS = range(100, 105)


def row(change, strength):
    figures = []
    for seed in SEEDS:
        made = changing_pair(seed, change, strength)
        result = deconv.blind(made.channels, diversity={"defocus": [0, 1]}, threads=1)
        figures.append((*scene_figures(result.image, made.truth), result.misfits[0]))
    contrast, error, misfit = np.transpose(figures)
    spread = f"{contrast.min():.2f} to {contrast.max():.2f}"
    return change, strength, spread, np.median(contrast), np.median(error), np.median(misfit)


def main():
    table(
        ("change", "D/r0", "contrast over the truth's", "median", "median error", "misfit"),
        (row(change, strength) for change in (0, 0.45) for strength in (0, 4)),
    )


if __name__ == "__main__":
    main()
