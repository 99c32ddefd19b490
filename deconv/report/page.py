"""The HTML report: one self-contained page by which to judge a result.

`run_page` takes every part at once. A caller that cannot keep them all draws each with `part_section` as it
is solved, and hands the sections to `assemble`.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from deconv.arrays import Array, Shape, Sliceable
from deconv.points.catalog import FLAGS
from deconv.psf.detail import centred
from deconv.psf.kernel import Kernel
from deconv.psf.models import fwhm_of
from deconv.report import markup, plots
from deconv.report.markup import Html, figure, row, table, text
from deconv.report.plots import Stretch
from deconv.report.summary import describe, ending
from deconv.report.text import brief
from deconv.report.views import figures, views
from deconv.restore.fit.render import blurred
from deconv.restore.types import Observation, Result

MOST_DRAWN = 16
"""Parts, or frames of `blind`, that get pictures. Further parts get their words alone."""
_SIGMAS = 4
_LISTED = 12


def run_page(
    title: str, parts: Iterable[tuple[str, Observation, Result]], warnings: Sequence[str] = ()
) -> str:
    """The report of `deconv run`, from the name, the first frame and the result of each part."""
    return assemble(title, [part_section(*part, index=i) for i, part in enumerate(parts)], warnings)


def assemble(title: str, sections: Iterable[Html], warnings: Sequence[str] = ()) -> str:
    """The page of some sections. `warnings` are those about the whole file; a section has its own."""
    return markup.document(title, [markup.warnings(warnings), *sections])


def part_section(
    name: str, observation: Observation, result: Result, index: int = 0, corner: Shape = (0, 0)
) -> Html:
    """The section of the part that comes at `index`, or of its tile that begins at `corner`."""
    pieces = [text("h2", name) if name else Html(""), *_diagnostics(result)]
    if index < MOST_DRAWN:
        pieces += [
            *_images(observation.data, result, observation.per_area, observation.pitch, corner),
            *_stars(result.catalog),
        ]
        pieces += [
            *_psf(result.psf or observation.psf),
            *_refinement(observation.psf, result),
            *_progress(result),
        ]
    return markup.joined([*pieces, *_choices(result)])


def blind_page(
    title: str,
    before: Array,
    result: Result,
    *,
    psfs: Array,
    phases: Array,
    pupil: Array,
    warnings: Sequence[str] = (),
) -> str:
    """The report of `deconv blind`. `before` is a frame in focus, `psfs` (T, K, y, x), `phases` (T, y, x)."""
    pieces = [*_diagnostics(result), *_images(before, result), *_wavefronts(psfs, phases, pupil)]
    return assemble(title, [*pieces, *_progress(result), *_choices(result)], warnings)


def _diagnostics(result: Result) -> Iterator[Html]:
    yield text("p", f"The solver {ending(describe('', result))}, in {result.seconds:.3g} s.")
    yield markup.warnings(result.warnings) or text("p", "No warnings.")


def _images(
    data: Sliceable, result: Result, per_area: bool = False, pitch: int = 1, corner: Shape = (0, 0)
) -> Iterator[Html]:
    factor = result.image.shape[-1] // data.shape[-1]
    gain = 1 if per_area else factor**2  # To the values of the input's pixels.
    shown = result.image
    if result.beam and "resolution" not in result.choices:
        shown = blurred(shown, factor * result.beam / pitch)
    for view in views(data, _named(result.warnings, corner)):
        before, after = view.of(data), gain * view.finer(factor).of(shown)
        stretch = Stretch.of(before, after)
        scale = f"{stretch.low:.3g} to {stretch.high:.3g}, asinh"
        pictures = [
            figure(plots.picture(before, stretch), f"Before ({scale})", "large"),
            figure(plots.picture(after, stretch), f"After{_rendering(result)}, on the same stretch", "large"),
        ]
        if result.residual is not None:
            residual = plots.picture(view.of(result.residual, True), Stretch(-_SIGMAS, _SIGMAS), "RdBu_r")
            caption = f"Residuals, -{_SIGMAS} (blue) to +{_SIGMAS} (red) sigma; green is left out"
            pictures.append(figure(residual, caption, "large"))
        if result.errors is not None and result.mask is not None:
            errors = gain * view.finer(factor).of(np.where(result.mask, np.nan, result.errors))
            error_stretch = Stretch.of(errors)
            caption = (
                f"Errors ({error_stretch.low:.3g} to {error_stretch.high:.3g}, asinh); green is unconstrained"
            )
            pictures.append(figure(plots.picture(errors, error_stretch, "magma"), caption, "large"))
        yield markup.joined([text("h3", view.title), row(pictures)])
    if result.residual is not None:
        yield text("p", "Good residuals look like noise. Rings or spots on bright sources mean a wrong PSF.")

    sky = result.choices["background"].value if "background" in result.choices else 0.0
    image = result.image
    if factor > 1:
        image = gain * image.reshape(*data.shape[:-1], factor, -1, factor).mean(axis=(-3, -1))
    old, new = figures(data, image, sky if isinstance(sky, float | int) else 0.0)
    names = {"flux": "Flux", "peak": "Peak", "sharpness": "Sharpness (sum of squares)"}
    pairs = {label: (getattr(old, key), getattr(new, key)) for key, label in names.items()}
    yield text("h3", "Flux and sharpness")
    yield table(
        ("Above the background", "Before", "After", "Ratio"),
        [(label, f"{a:.5g}", f"{b:.5g}", f"{b / a:.3f}" if a > 0 else "") for label, (a, b) in pairs.items()],
    )


def _rendering(result: Result) -> str:
    beam = f", through a beam of {result.beam:g} pixels" if result.beam else ""
    return beam + (
        f", on pixels {result.choices['upsample'].value} times finer" if "upsample" in result.choices else ""
    )


def _named(warnings: Sequence[str], corner: Shape) -> list[tuple[int, int]]:
    """y and x, from a corner, of the places that warnings name on the first frame."""
    own = (text for text in warnings if not re.match(r"frame (?!1:)", text))
    places = dict.fromkeys((int(y), int(x)) for text in own for x, y in re.findall(r"x=(\d+) y=(\d+)", text))
    return [(y - corner[-2], x - corner[-1]) for y, x in places]


def _stars(catalog: Array | None) -> Iterator[Html]:
    if catalog is None:
        return
    yield text("h3", "Catalogue")
    yield text(
        "p", f"{len(catalog)} points" + (f"; the {_LISTED} brightest:" if len(catalog) > _LISTED else ".")
    )
    rows = [
        (
            *(f"{star[axis]:.3f} \N{PLUS-MINUS SIGN} {star[axis + '_err']:.2g}" for axis in "xy"),
            f"{star['flux']:.5g} \N{PLUS-MINUS SIGN} {star['flux_err']:.3g}",
            f"{star['chi2']:.2f}",
            f"{star['p_star']:.2f}",
            ", ".join(meaning for bit, meaning in FLAGS.items() if star["flags"] & bit),
        )
        for star in catalog[:_LISTED]
    ]
    if rows:
        yield table(("x", "y", "Flux", "Chi-square", "p_star", "Flags"), rows)


def _refinement(given: Kernel, result: Result) -> Iterator[Html]:
    choice = result.choices.get("refined psf")
    if choice is None or result.psf is None:
        return
    facts = choice.value
    if not facts["change"]:
        yield text("p", f"The PSF was {choice.source}.")
        return
    start = "a first guess" if given.is_guess else "the PSF as given"
    how = f"refined on {facts['stars']} stars" if facts["stars"] else choice.source
    yield text(
        "p",
        f"This PSF was {how}. It differs by {facts['change']:.1%} from {start}, "
        f"and its FWHM went from {facts['given_fwhm']:.2f} to {facts['fwhm']:.2f} pixels.",
    )
    old, new = (centred(psf.mean, max(result.psf.shape) // 2) for psf in (given, result.psf))
    limit = float(np.abs(new - old).max()) or 1.0
    caption = f"Refined less {start}: up to {limit / new.max():.1%} of the peak, red where it gained"
    change = figure(plots.picture(new - old, Stretch(-limit, limit), "RdBu_r"), caption, "small")
    yield row([_psf_picture(old, f"{start[0].upper()}{start[1:]}, asinh"), change])


def _psf(kernel: Kernel) -> Iterator[Html]:
    psf = kernel.mean
    cuts = {"PSF": psf}
    if psf.ndim == 3:
        cuts = {"PSF, middle plane": psf[len(psf) // 2], "PSF, side view": psf[:, psf.shape[1] // 2]}
    size = " x ".join(map(str, kernel.shape))
    if kernel.grid:
        cuts["PSFs over the field"] = np.block([list(cells) for cells in kernel.values])
    yield text("h3", "PSF")
    yield text("p", "; ".join([f"{size} pixels, FWHM {fwhm_of(psf):.2f}", *kernel.notes]) + ".")
    yield row(_psf_picture(values, f"{name}, asinh") for name, values in cuts.items())


def _psf_picture(values: Array, caption: str) -> Html:
    peak = float(values.max()) or 1.0
    return figure(plots.picture(values, Stretch(0, peak, peak / 500), "magma"), caption, "small")


def _wavefronts(psfs: Array, phases: Array, pupil: Array) -> Iterator[Html]:
    lit = pupil > 0.01 * pupil.max()
    box = np.ix_(lit.any(axis=1), lit.any(axis=0))
    phases = phases[:MOST_DRAWN] - phases[:MOST_DRAWN, lit].mean(axis=1)[:, None, None]
    limit = float(np.percentile(np.abs(phases[:, lit]), 99.5)) or 1.0
    yield text("h3", "Wavefronts")
    yield text("p", f"Phases run from -{limit:.2f} (blue) to +{limit:.2f} (red) radians.")
    for t, (phase, channels) in enumerate(zip(phases, psfs, strict=False)):
        front = plots.picture(np.where(lit, phase, 0)[box], Stretch(-limit, limit), "RdBu_r")
        middle = tuple(slice(max(n // 2 - 48, 0), n // 2 + 49) for n in psfs.shape[2:])
        pictures = [_psf_picture(psf[middle], f"PSF of channel {k}") for k, psf in enumerate(channels)]
        yield row([figure(front, f"Frame {t}: {phase[lit].std():.2f} rad rms", "small"), *pictures])


def _progress(result: Result) -> Iterator[Html]:
    if len(result.history) > 1:
        yield text("h3", "Convergence")
        yield figure(plots.convergence(result.history), "The final solve")
    if trials := [trial for trial in result.trials if trial["alpha"]]:
        alpha = result.choices["alpha"]
        yield text("h3", "Choice of alpha")
        yield figure(plots.alpha_curve(trials, alpha.value), f"The values tried by {alpha.source}")


def _choices(result: Result) -> Iterator[Html]:
    yield text("h3", "Choices")
    yield table(
        ("Setting", "Value", "From"), [(key, brief(c.value), c.source) for key, c in result.choices.items()]
    )
