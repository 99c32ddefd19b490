"""The HTML report of a series."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from deconv.arrays import Array
from deconv.lightcurves.quality import OK
from deconv.lightcurves.tables import CONDITIONS, Entry, Summing
from deconv.points.sources import places_of
from deconv.psf.detail import core_width
from deconv.report import markup, plots
from deconv.report.markup import Html, figure, row, table, text
from deconv.report.plots import Stretch
from deconv.restore.fit.render import blurred
from deconv.restore.frames.alignment import Alignment

Peek = Callable[[str, tuple[slice, slice]], Array | None]
"""A region of the frame that has a name, if that can still be read."""

_SHOWN, _LONGEST = 6, 900
"""Stars whose curves are drawn, and pixels along the picture of the scene."""


def assemble(title: str, sections: Iterable[Html], warnings: Sequence[str]) -> str:
    return markup.document(title, [markup.warnings(warnings), *sections])


def section(
    label: str, summing: Summing, ids: Array, image: Array, entries: Callable[[], Iterable[Entry]], peek: Peek
) -> Html:
    """Of one chip or colour, whose scene is this image."""
    stars, times = summing.stars(), _times(summing)
    factor = len(image) // summing.scene.shape[0]
    image = blurred(image, 1.5 * factor)
    step = -(-max(image.shape) // _LONGEST)
    scene = figure(
        plots.picture(image[::step, ::step], Stretch.of(image)), "the scene, through a beam", "large"
    )
    return markup.joined(
        [
            text("h2", f"{label}The stars that vary most"),
            *_variables(summing, stars, ids, image, times, entries, peek),
            text("h2", f"{label}Scatter and conditions"),
            row(
                [
                    figure(
                        _scatter(stars, summing.statistics.error), "each star's scatter, and its usual error"
                    ),
                    scene,
                ]
            ),
            figure(_conditions(summing, times), "frames that were left out are red"),
            *_left_out(summing),
        ]
    )


def _times(summing: Summing) -> tuple[dict[int, float], str]:
    """Where each frame lies along the axis of time, and the label of that."""
    used = [frame[2] for frame in summing.frames if frame[-1] == OK]
    if not used or np.isnan(used).any():
        return {frame[0]: frame[0] for frame in summing.frames}, "frame"
    return {frame[0]: frame[2] - int(min(used)) for frame in summing.frames}, f"MJD - {int(min(used))}"


def _variables(
    summing: Summing,
    stars: Array,
    ids: Array,
    image: Array,
    times: tuple[dict[int, float], str],
    entries: Callable[[], Iterable[Entry]],
    peek: Peek,
) -> Iterator[Html]:
    rows = np.argsort(-np.nan_to_num(stars["variability"]), kind="stable")[:_SHOWN]
    curves: dict[int, list[tuple[int, str, Array | None, float, float]]] = {k: [] for k in rows.tolist()}
    for entry in entries():
        for point, flux, error, *_ in entry.epoch.readings[
            np.isin(entry.epoch.readings["point"], rows)
        ].tolist():
            curves[point].append((entry.number, entry.name, entry.epoch.mapping, flux, error))
    half, factor = round(4 * core_width(summing.scene.psf.mean)), len(image) // summing.scene.shape[0]
    for k, curve in ((k, curve) for k, curve in curves.items() if curve):
        star, place = stars[k], places_of(stars[k : k + 1])
        yield text(
            "h3", f"{ids[k]}: x={star['x']:.1f} y={star['y']:.1f}, variability {star['variability']:.3g}"
        )
        drawn, (panel,) = plots.panels(1, 1, (5.0, 2.4))
        fluxes, errors = np.transpose([one[3:] for one in curve])
        panel.errorbar([times[0][one[0]] for one in curve], fluxes, errors, fmt=".")
        panel.set(xlabel=times[1], ylabel="flux")
        cuts = {"in the scene": image[_around(factor * place[0], factor * half)]}
        for word, pick in (("faintest", min), ("brightest", max)):
            number, name, mapping, *_ = pick(curve, key=lambda one: one[3])
            if (cut := peek(name, _around(Alignment(mapping).at(place)[0], half))) is not None:
                cuts[f"{word}: frame {number}"] = cut
        pictures = (
            figure(plots.picture(cut, Stretch.of(cut)), said, "small")
            for said, cut in cuts.items()
            if cut.size
        )
        yield row([figure(plots.png(drawn), ""), *pictures])


def _around(place: Array, half: int) -> tuple[slice, slice]:
    rows, columns = (slice(max(round(at) - half, 0), max(round(at) + half + 1, 0)) for at in place.tolist())
    return rows, columns


def _scatter(stars: Array, errors: Array) -> bytes:
    drawn, (panel,) = plots.panels(1, 1, (5.5, 3.8))
    shown = (stars["flux"] > 0) & (stars["scatter"] > 0)
    fluxes, order = stars["flux"][shown], np.argsort(stars["flux"][shown])
    panel.plot(fluxes, stars["scatter"][shown] / fluxes, ".", markersize=3, label="scatter")
    if order.size:
        groups = np.array_split(order, max(min(order.size // 3, 20), 1))
        limits = [(np.median(fluxes[g]), np.quantile((errors[shown] / fluxes)[g], 0.25)) for g in groups]
        panel.plot(*np.transpose(limits), label="noise limit")
        panel.set(xscale="log", yscale="log")
    panel.set(xlabel="mean flux", ylabel="scatter / flux")
    panel.legend(frameon=False)
    return plots.png(drawn)


def _conditions(summing: Summing, times: tuple[dict[int, float], str]) -> bytes:
    drawn, axes = plots.panels(1, 3)
    colours = ["C0" if frame[-1] == OK else "C3" for frame in summing.frames]
    names = {"fwhm": "seeing: FWHM in pixels", "flux_scale": "transparency: flux scale", "sky": "sky"}
    for panel, (name, words) in zip(axes, names.items(), strict=True):
        values = [frame[3 + CONDITIONS.index(name)] for frame in summing.frames]
        panel.scatter([times[0][frame[0]] for frame in summing.frames], values, 8, colours)
        panel.set(xlabel=times[1], ylabel=words)
    return plots.png(drawn)


def _left_out(summing: Summing) -> Iterator[Html]:
    if rows := [(str(frame[0]), frame[1], frame[-1]) for frame in summing.frames if frame[-1] != OK]:
        yield text("h3", "Left out")
        yield table(("frame", "file", "why"), rows)
