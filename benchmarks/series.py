"""Light curves against what noise allows, and against peers: python -m benchmarks.series [PART...]"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

import deconv
from benchmarks import nights
from benchmarks.common import public_data, table, watched
from deconv.arrays import Array


def curve(result: deconv.SeriesResult, place: Array) -> tuple[Array, Array, Array]:
    """The frames, fluxes and errors of the point nearest to y and x."""
    stars = result.stars
    rows = result.curves[
        result.curves["id"] == stars["id"][np.argmin(np.hypot(stars["y"] - place[0], stars["x"] - place[1]))]
    ]
    return np.array(rows["frame"]), np.array(rows["flux"]), np.array(rows["flux_err"])


def against_noise(night: nights.Night, result: deconv.SeriesResult, star: int) -> tuple[float, float]:
    """A star's scatter about the truth over the least that noise allows, and the spread of its pulls. One
    offset and one scale are not counted, since no light curve can show them.
    """
    frames, fluxes, errors = curve(result, night.places[star])
    truth, limits = night.fluxes[frames, star], night.limits(star)[frames]
    gaps = fluxes - np.polyval(np.polyfit(truth, fluxes, 1, w=1 / limits), truth)
    free = len(frames) - 2
    return float(np.sqrt(np.sum((gaps / limits) ** 2) / free)), float(
        np.sqrt(np.sum((gaps / errors) ** 2) / free)
    )


def event_scatter(times: Array, fluxes: Array) -> float:
    """The root mean square about a quartic, over the range."""
    times = times - times.mean()
    left = fluxes - np.polyval(np.polyfit(times, fluxes, 4), times)
    return float(np.std(left, ddof=0) / np.ptp(fluxes))


def by_apertures(night: nights.Night, frames: list[Array]) -> Array:
    """Each star's scatter over its flux, through the one aperture that is best for the night, against the sum
    of the other stars. The apertures lie on the true places, and hot pixels that stand alone are mended
    first.
    """
    radii, y, x = np.arange(2.0, 8.1, 0.5), *np.indices((29, 29)) - 14
    sums = np.zeros((len(frames), len(night.places), len(radii)))
    for own, frame, sky in zip(sums, frames, night.skies, strict=True):
        padded = np.pad(frame, 14, "edge")
        for k, place in enumerate(night.places_in(sky)):
            row, column = np.round(place).astype(int)
            cut, gaps = (
                padded[row : row + 29, column : column + 29],
                np.hypot(y + row - place[0], x + column - place[1]),
            )
            cut = cut - np.median(cut[(gaps > 9) & (gaps < 14)])
            usual = ndimage.median_filter(cut, 3)
            cut = np.where((gaps > 2.5) & (cut > 3 * usual + 5 * np.sqrt(sky.level)), usual, cut)
            own[k] = np.sum(cut * np.clip(radii[:, None, None] - gaps + 0.5, 0, 1), axis=(1, 2))
    curves = sums / (sums.sum(axis=1, keepdims=True) - sums)
    scatters = np.std(curves, axis=0, ddof=1) / curves.mean(axis=0)
    return scatters[:, np.argmin(np.median(scatters, axis=0))]


def blends() -> None:
    def rows() -> Iterator[list[object]]:
        for seed, index in ((11, 1.0), (12, 2.0), (13, 4.0)):
            night = nights.blends(seed, index=index)
            result = deconv.series(list(night.frames()), "stars")
            frames, fluxes, _ = curve(result, night.places[0])
            before = fluxes[night.fluxes[frames, 0] == 0].mean() / fluxes.max()
            yield [index, *against_noise(night, result, 0), float(before), *against_noise(night, result, 1)]

    table(
        ["Host's Sersic index", "Supernova / noise", "Pulls", "Before / peak", "Variable / noise", "Pulls"],
        rows(),
    )


def amateur() -> None:
    def rows() -> Iterator[list[object]]:
        for seed in (11, 12):
            night = nights.amateur(seed)
            result = deconv.series(frames := list(night.frames()), "stars")
            ours = np.array(
                [np.std(c[1], ddof=1) / c[1].mean() for c in (curve(result, p) for p in night.places)]
            )
            theirs, used = by_apertures(night, frames), int(np.sum(result.frames["status"] == "ok"))
            yield [
                seed,
                used,
                float(np.median(ours)),
                float(np.median(theirs)),
                float(np.median(ours / theirs)),
            ]

    table(["Seed", "Frames used", "Median scatter", "Best aperture's", "Median ratio"], rows())


def _command(frames: Path, output: Path) -> tuple[float, int]:
    """Its seconds, and the peak bytes of its largest process."""
    return watched(["series", frames, "--psf", "stars", "-o", output, "-q"])


def event() -> None:
    if not (data := public_data()):
        return
    with tempfile.TemporaryDirectory() as folder:
        _command(data / "series", Path(folder) / "event.fits")
        stars, curves, frames = (
            Table.read(f"{folder}/event.fits.{name}.ecsv") for name in ("stars", "curves", "frames")
        )
    times, theirs = np.loadtxt(data / "series.tsv", usecols=(1, 2)).T
    is_fast, star = (
        (times > 2456508.28) & (times < 2456508.5),
        np.argmin(np.hypot(stars["x"] - 98, stars["y"] - 95)),
    )
    own = curves[(curves["id"] == stars["id"][star]) & is_fast[curves["frame"]]]
    steady = stars[(stars["flux"] > 3e4) & (stars["frames"] == len(frames)) & (stars["variability"] < 10)]
    slopes = [
        np.polyfit(frames["fwhm"][rows["frame"]], rows["flux"], 1, w=1 / rows["flux_err"])[0] / one["flux"]
        for one, rows in ((one, curves[curves["id"] == one["id"]]) for one in steady)
    ]
    row = [event_scatter(times[own["frame"]], own["flux"]), event_scatter(times[is_fast], theirs[is_fast])]
    row += [
        1 + int(np.sum(stars["variability"] > stars["variability"][star])),
        float(np.median(stars["variability"])),
    ]
    heads = [
        "Scatter / range",
        "Difference imaging",
        "Rank",
        "Median variability",
        "Trend with seeing",
        "Its size",
    ]
    table(heads, [[*row, float(np.median(slopes)), float(np.median(np.abs(slopes)))]])


def speed() -> None:
    from benchmarks.commands import default_call  # These need the peers.
    from benchmarks.speed import PSF, frame

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for number, pixels in enumerate(nights.survey_field(0).frames()):
            for count in (count for count in (15, 150) if number < count):
                (folder / str(count)).mkdir(exist_ok=True)
                fits.writeto(folder / str(count) / f"{number:03}.fits", pixels)
        runs = {count: _command(folder / str(count), folder / f"{count}.fits") for count in (15, 150)}
    problem = frame("stars", 2048)
    peer = default_call(problem.data - problem.sky, PSF).seconds
    rows = ([count, seconds, seconds / peer, round(peak / 1e6)] for count, (seconds, peak) in runs.items())
    table(["Frames", "s", "Over scikit-image on 2048²", "Peak MB"], rows)


PARTS = {"blends": blends, "amateur": amateur, "event": event, "speed": speed}


def main(*parts: str) -> None:
    for part in parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main(*sys.argv[1:])
