"""Makes the scene of a series.

The first frame gives a rough scene. A few frames are laid on that, and their stack gives a deep one. All
frames are then laid on that, which shows what varies and what is new, and their stack gives the scene that is
kept.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from deconv.arrays import Array, Mask, whole
from deconv.diversity.pieces import PieceRunner
from deconv.errors import InputError, SettingsError
from deconv.lightcurves import quality
from deconv.lightcurves.coadd import Coadd
from deconv.lightcurves.epoch import Epoch, is_sharper, own_psf
from deconv.lightcurves.exposure import Exposure, Measurement, check_plane, memory_of, why_not_opened
from deconv.lightcurves.hot_pixels import hot_pixels
from deconv.lightcurves.quality import OK, Conditions
from deconv.lightcurves.restoring import Picture, Restorer, for_scene, scene_of, with_remainder
from deconv.lightcurves.scene import Scene
from deconv.lightcurves.statistics import Offsets, Statistics
from deconv.lightcurves.transients import Candidates
from deconv.model.fft import FFT
from deconv.points import catalog
from deconv.points.neighbours import has_near, nearest
from deconv.points.sources import places_of
from deconv.psf.detail import core_width
from deconv.restore.choice.checks import check_settings
from deconv.restore.types import KnownPoints, Observation, Result
from deconv.settings.schema import Noise, Psf, Settings

Count = Callable[[str, int, int], None]
"""Hears of a stage, and how many frames are done of how many."""

_SAMPLE = 12
"""Frames in the first stack."""
_TRIES = 4
"""Frames that are restored in the search for a first one that the others agree with."""
_ALIKE = 3
"""Sources."""
_PLACE_ERROR = 0.02
"""In widths of the PSF: by how much the light round a point may have misled a stack about its place."""
_SAME = 0.4
"""In widths: from one scene to the next, a point that moves less is the same."""


@dataclass(frozen=True)
class Tools:
    """How the work is done."""

    run: PieceRunner
    restore: Restorer
    fft: FFT
    count: Count = lambda *_: None

    def measure(
        self, stage: str, exposures: Sequence[Exposure], first: Exposure, scene: Scene, adds: bool = False
    ) -> Iterator[tuple[int, Epoch]]:
        """The rank and the epoch of each, as they end."""
        self.count(stage, 0, len(exposures))
        work = (Measurement(exposure, first, scene, adds) for exposure in exposures)
        for done, end in enumerate(self.run(work, len(exposures), memory_of(scene)) if exposures else (), 1):
            self.count(stage, done, len(exposures))
            yield end


@dataclass(frozen=True)
class Built:
    scene: Scene
    first: int
    """The frame whose pixels and flux scale it has."""
    ids: tuple[str, ...]
    """Of the user's points."""
    picture: Picture
    result: Result
    """Of the restoration of the stack."""


@dataclass(frozen=True)
class _First:
    """The frame that a scene begins from."""

    number: int
    scene: Scene
    settings: Settings
    known: KnownPoints
    pitch: int
    per_area: bool


@dataclass
class _Round:
    """What some frames showed against one scene."""

    scene: Scene
    conditions: dict[int, Conditions] = field(default_factory=dict)
    left_out: dict[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        scene = self.scene
        self.width = core_width(scene.psf.mean)
        self.coadd, self.offsets = Coadd(scene), Offsets(len(scene.points))
        self.statistics = Statistics(scene.unit * scene.points["flux"], scene.unit)
        self.candidates = Candidates(self.width, scene.extended.size)

    def add(self, number: int, epoch: Epoch) -> None:
        if not (epoch.conditions and (layer := epoch.layer)):
            self.left_out[number] = epoch.status
            return
        self.conditions[number] = epoch.conditions
        self.coadd.add(layer)
        self.offsets.add(layer.rows, layer.fluxes, layer.moments, layer.moment_variances)
        self.statistics.add(epoch.readings)
        self.candidates.add(epoch.sightings, number)


def check_series(settings: Settings) -> None:
    """Refuse, before any computing, settings under which no points can be listed."""
    if settings.prior.points is False:
        raise SettingsError("a series measures points, which prior.points: false turns off; drop it")
    check_settings(for_scene(settings))


def build_scene(exposures: Sequence[Exposure], tools: Tools, only: int | None = None) -> Built:
    """On the pixels of the earliest frame that will do, or of the `only` one that may. Raises InputError if
    there is none.
    """
    first, found = _find_first(exposures, range(len(exposures)) if only is None else [only], tools)
    scene = _next_scene(first, found, tools)[0]
    found = _lay(exposures, range(len(exposures)), first.number, scene, tools, "stacking all frames")
    scene, stack, settings, result = _next_scene(first, found, tools)
    if (output := first.settings.output.model_copy(update={"catalog": True})) != settings.output:
        result = tools.restore(stack, settings.model_copy(update={"output": output}))
    scene, own = _settled(exposures, first.number, scene, found, tools)
    scene = _on_scale(scene, own.flux_scale) if own else scene
    picture = Picture(
        result.image,
        result.errors,
        result.mask,
        (scene.points["flux"] + scene.points["rest"]) * scene.unit,
        output.upsample,
        result.beam / first.pitch if output.resolution and result.beam else None,
        first.per_area,
    )
    return Built(scene, first.number, first.known.ids, picture, result)


def _on_scale(scene: Scene, first: float) -> Scene:
    usual = scene.usual and replace(
        scene.usual, rate=scene.usual.rate / first, flux_scale=scene.usual.flux_scale / first
    )
    return replace(scene, usual=usual, first_scale=first)


def _settled(
    exposures: Sequence[Exposure], first: int, scene: Scene, before: _Round, tools: Tools
) -> tuple[Scene, Conditions | None]:
    """The scene with its newcomers placed by the light that changes, and the first frame against it."""
    best = before.candidates.confirmed()["best"][:_SAMPLE].tolist()
    numbers = sorted({first, *best, *_spread(list(before.conditions))})
    found = _lay(exposures, numbers, first, scene, tools, "placing the points")
    points, (offsets, variances) = scene.points.copy(), found.offsets.fitted()
    share = points["varies"] * (_PLACE_ERROR * found.width) ** 2
    offsets = np.clip(offsets, -found.width / 4, found.width / 4) * (share / (share + variances))[:, None]
    points["y"], points["x"] = (places_of(points) + offsets).T
    # A point that the last scene lacked, or parted otherwise from its neighbours, has no record but this.
    points["varies"] |= found.statistics.varies
    swings = found.statistics.swing / scene.unit
    points["swing"] = np.where(
        points["varies"], np.maximum(swings, points["swing"]), np.minimum(swings, points["swing"])
    )
    return scene.moved(points), found.conditions.get(first)


def _spread(numbers: Sequence[int]) -> list[int]:
    return [
        numbers[rank] for rank in np.unique(np.linspace(0, len(numbers) - 1, _SAMPLE).round().astype(int))
    ]


def _find_first(exposures: Sequence[Exposure], numbers: Sequence[int], tools: Tools) -> tuple[_First, _Round]:
    """The earliest frame that is sound, and shows the field that most of a sample show."""
    sample = _spread(range(len(exposures)))
    tools.count("looking for hot pixels", 0, 0)
    hot = hot_pixels(_planes(exposures[number] for number in sample))
    tried: list[tuple[_First, _Round]] = []
    reasons: dict[int, str] = {}
    for number in numbers:
        if tried and not _is_promising(exposures, number, tried, tools):
            continue
        try:
            first = _restored(number, exposures[number], hot, tools)
        except SettingsError:
            raise
        except (InputError, OSError) as error:
            reasons[number] = why_not_opened(error)
            continue
        found = _lay(
            exposures, sorted({number, *sample}), number, first.scene, tools, "stacking a few frames"
        )
        if number not in found.conditions:
            reasons[number] = found.left_out[number]
            continue
        tried.append((first, found))
        if len(tried) == _TRIES or (_is_sound(found, number) and not _is_outvoted(found)):
            break
    if not tried:
        number, reason = next(iter(reasons.items()))
        raise InputError(f"no frame can be used. {exposures[number].name}, for one: {reason}")
    return max(tried, key=lambda one: (not _is_outvoted(one[1]), _is_sound(one[1], one[0].number)))


def _planes(exposures: Iterable[Exposure]) -> Iterator[Array]:
    """Of those that can be read."""
    for exposure in exposures:
        with suppress(InputError, OSError), exposure.opened(exposure) as (observation, _):
            check_plane(observation)
            plane = np.array(observation.data[whole(observation.data.shape)], float)
            yield plane


def _is_sound(found: _Round, number: int) -> bool:
    return quality.judge(found.conditions[number], quality.usual_of(list(found.conditions.values()))) == OK


def _is_outvoted(found: _Round) -> bool:
    return sum(status.startswith(quality.ELSEWHERE) for status in found.left_out.values()) > len(
        found.conditions
    )


def _is_promising(
    exposures: Sequence[Exposure], number: int, tried: list[tuple[_First, _Round]], tools: Tools
) -> bool:
    """Whether a frame may do better than those that were tried. It costs less to measure than to restore."""
    first, found = tried[-1]
    [(_, epoch)] = tools.measure(
        "looking for a first frame", [exposures[number]], exposures[first.number], first.scene
    )
    if _is_outvoted(found):
        return epoch.status.startswith(quality.ELSEWHERE)
    usual = quality.usual_of(list(found.conditions.values()))
    return epoch.conditions is not None and quality.judge(epoch.conditions, usual) == OK


def _restored(number: int, exposure: Exposure, hot: Mask | None, tools: Tools) -> _First:
    tools.count("restoring the first frame", 0, 0)
    with exposure.opened(None) as (observation, settings):
        check_series(settings)
        check_plane(observation)
        if settings.noise.outliers and hot is not None and hot.shape == observation.data.shape:
            bad = False if observation.bad is None else observation.bad[whole(hot.shape)] != 0
            observation = replace(observation, bad=hot | bad)
        known = observation.known or KnownPoints(np.zeros((0, 2)), ())
        observation, listing = replace(observation, known=_numbered(known.places)), for_scene(settings)
        own = None if settings.psf.refine is False else own_psf(observation)
        psfs = (
            [observation.psf]
            if own is None
            else [own]
            if is_sharper(own, observation.psf)
            else [observation.psf, own]
        )
        results = [tools.restore(replace(observation, psf=psf), listing) for psf in psfs]
        # Sources that are all wider than the PSF are galaxies, unless many of them are alike.
        counts = [
            0 if one.catalog is None else np.count_nonzero(one.catalog["p_star"] > 0.9) for one in results
        ]
        result = results[-1] if counts[-1] >= 2 * counts[0] + _ALIKE else results[0]
        # Any unit near the noise will do.
        pixels = np.asarray(observation.data[:: 1 + observation.data.shape[0] // 64, :], float)
    steps = np.abs(np.diff(pixels))
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    return _First(
        number,
        replace(scene_of(result, step), hot=hot),
        settings,
        known,
        observation.pitch,
        observation.per_area,
    )


def _numbered(places: Array) -> KnownPoints | None:
    return KnownPoints(places, tuple(map(str, range(len(places))))) if len(places) else None


def _lay(
    exposures: Sequence[Exposure], numbers: Sequence[int], first: int, scene: Scene, tools: Tools, stage: str
) -> _Round:
    """They are added in their order, so that the sums do not depend on how the work was shared."""
    found, waiting, due = _Round(scene), {}, 0
    for rank, epoch in tools.measure(stage, [exposures[n] for n in numbers], exposures[first], scene, True):
        waiting[rank] = epoch
        while due in waiting:
            found.add(numbers[due], waiting.pop(due))
            due += 1
    return found


def _next_scene(first: _First, found: _Round, tools: Tools) -> tuple[Scene, Observation, Settings, Result]:
    """From the stack of a round; with what was restored, how, and the result."""
    if not found.conditions:
        raise InputError(f"no frame can be used. One of them: {next(iter(found.left_out.values()))}")
    tools.count("restoring the stack", 0, 0)
    stack, held = found.coadd.stack(tools.fft), _held_points(first, found)
    unit, background = found.scene.unit, first.settings.background
    level = None if stack.saturation is None else stack.saturation * unit
    noise = Noise(saturation=level, outliers=first.settings.noise.outliers)
    background = "auto" if isinstance(background, str) else background
    # Its PSF stays the mean of the frames', or they would not blur the extended light as it does.
    changes = {"noise": noise, "background": background, "psf": Psf(refine=False)}
    settings = for_scene(first.settings).model_copy(update=changes)
    observation = Observation(
        stack.data * unit,
        stack.psf,
        stack.variance * unit**2,
        "the frames' noise",
        variance_is_relative=True,
        per_area=first.per_area,
        pitch=first.pitch,
        known=_numbered(held.places),
    )
    result = tools.restore(observation, settings)
    scene = scene_of(result, unit)
    points = _with_records(scene.points, found, held, len(first.known.places))
    scene = replace(
        scene, points=points, hot=found.scene.hot, usual=quality.usual_of(list(found.conditions.values()))
    )
    seen = np.where(stack.data == stack.saturation, np.nan, stack.data)
    return with_remainder(scene, seen, tools.fft), observation, settings, result


@dataclass(frozen=True)
class _Held:
    """The points that the next scene must have: the user's, and then any that vary."""

    places: Array
    variances: Array
    """Of the places, by the light that changes; infinite if none does."""
    rows: Array
    """In the last scene, or -1."""


def _held_points(first: _First, found: _Round) -> _Held:
    points, (offsets, variances) = found.scene.points, found.offsets.fitted()
    # A first frame may show a blend as one star, which then seems to change with the seeing.
    varies = found.statistics.varies & (points["flags"] & catalog.SATURATED == 0) & bool(found.scene.usual)
    is_placed = varies & (variances < (_SAME * found.width / 3) ** 2)
    offsets = np.clip(offsets, -found.width / 2, found.width / 2) * is_placed[:, None]
    places, variances = places_of(points) + offsets, np.where(is_placed, variances, np.inf)
    given = np.full(len(first.known.places), -1)
    given[points["known"][points["known"] >= 0]] = np.flatnonzero(points["known"] >= 0)
    rows = np.concatenate([given, np.flatnonzero(varies & (points["known"] < 0))])
    is_moved = np.append(is_placed, False)[given]
    ours = np.concatenate([first.known.places, places[rows[len(given) :]]])
    ours[: len(given)][is_moved] = places[given[is_moved]]
    new = places_of(found.candidates.confirmed())
    new = new[~has_near(new, ours, _SAME * found.width)]
    return _Held(
        np.concatenate([ours, new]),
        np.concatenate([np.append(variances, np.inf)[rows], np.zeros(len(new))]),
        np.concatenate([rows, np.full(len(new), -1)]),
    )


def _with_records(points: Array, found: _Round, held: _Held, given: int) -> Array:
    """The points of a new scene, with what the frames showed of each against the last."""
    points, before, statistics = points.copy(), found.scene.points, found.statistics
    which = np.flatnonzero(points["known"] >= 0)
    rows = points["known"][which]
    same = nearest(places_of(points), places_of(before), 1, _SAME * found.width)[:, 0]
    same[np.isin(same, held.rows[held.rows >= 0])] = len(before)
    same[which] = np.where(held.rows[rows] < 0, len(before), held.rows[rows])
    is_old = same < len(before)
    points["swing"][is_old] = statistics.swing[same[is_old]] / found.scene.unit
    points["varies"][is_old] = statistics.varies[same[is_old]]
    points["varies"][which[held.rows[rows] < 0]] = True
    for axis, name in enumerate("yx"):
        steady = (3 * points[f"{name}_err"][which]) ** 2 + (_PLACE_ERROR * found.width) ** 2
        share = steady / (steady + held.variances[rows])
        points[name][which] += share * (held.places[rows, axis] - points[name][which])
    points["known"][points["known"] >= given] = -1
    points["flags"] &= np.where(points["known"] < 0, ~catalog.KNOWN, ~0).astype(points["flags"].dtype)
    return points
