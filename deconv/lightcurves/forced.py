"""Forced photometry: the scene laid on one frame, with a flux for each point.

frame = PSF * (transparency x extended light + points) + sky
"""

import math
from dataclasses import replace

import numpy as np
import scipy

from deconv.arrays import Array, Mask, whole
from deconv.filters import box_max, box_mean
from deconv.lightcurves import comparison
from deconv.lightcurves.background import Background
from deconv.lightcurves.fluxes import Fluxes, Windows, solve_fluxes
from deconv.lightcurves.scene import Scene, blurred, light_of
from deconv.model.fft import FFT
from deconv.points import stamps
from deconv.points.sources import SOURCE, nearest_pixels, new_sources, places_of
from deconv.psf.kernel import Kernel
from deconv.restore.fit.subtraction import detection_image
from deconv.restore.frames.alignment import Alignment
from deconv.restore.frames.weighted import WeightedFrame

_FIRST_MISFIT, _LEAST_MISFIT = 0.1, 0.004
"""The share of a star's light that the model puts in the wrong pixels: before any fit, and in any case."""
_EXTENDED_ERROR = 0.3
"""That of extended light, against it."""
_OWN_LIGHT = np.array([0.005, 0.015, 0.01, 0.01])
"""How far the extended light may differ from what the stars imply: in its scale, in the halo that the PSF
gives it, and in its place along y and x, in pixels."""
_WITHOUT_STARS = 30.0
"""So many times as far, until stars have been compared."""
_SATURATED, _CUT = 0.05, 0.3
"""The share by which a flux is off, if it comes from the wings alone: all round it, and on one side."""
_STRAY = 4.0
"""Sigmas from which a pixel loses its weight."""
_FITS = 1.3
"""The reduced chi-square round a point beyond which its error grows."""
_LEAST_SWING = 0.1
"""In a point's standard errors."""
_BRIGHTEST = 30
"""Stars on which the misfit is measured."""


class Forced:
    """Light is in the frame's own units, as `frame` has them. The first `count` of the `points` are the
    scene's, and any others are seen in this frame alone.
    """

    def __init__(self, frame: WeightedFrame, scene: Scene, placed: Alignment, fft: FFT) -> None:
        self.frame, self.scene, self.placed = frame, scene, placed
        self.image = detection_image(frame, fft)
        shape, at = np.array(frame.signal.shape), placed.at(places_of(scene.points))
        self.rows = np.flatnonzero(
            np.all(np.abs(at - (shape - 1) / 2) < shape / 2 + self.image.width, axis=1)
        )
        self.listed, self.count = scene.points[self.rows], len(self.rows)
        self.points = new_sources(at[self.rows], self.listed["flux"])
        self.points["hole"] = _holes(frame.clipped, at[self.rows], self.image.width)
        self.scale, self.misfit, self.rejects = 1.0, _FIRST_MISFIT, False
        self.scatter = comparison.Scatter(floor=0.03)
        self.background = Background(frame.signal.shape, self.image.width)
        self._splines = scipy.ndimage.spline_filter(scene.extended, 3, np.float32, "mirror")
        self._amounts, self._expected = np.zeros((2, len(_OWN_LIGHT)))
        self.lay(placed)

        near = box_mean(np.abs(self.image.signal), 2 * round(self.image.width / 2) + 1)
        self.weight = self.good / np.sqrt(self.image.variance_at(near) + np.square(_FIRST_MISFIT * near))
        light = self._light + self._planes[0]
        [self.scale] = self.background.step(self.image.signal, self.weight, [light], np.zeros(1), np.zeros(1))
        self.points["flux"] *= self.scale
        self._light *= self.scale
        self.gains = comparison.Transparency(
            self.scale, np.full(self.count, self.scale), np.zeros(self.count)
        )
        self.is_scaled, self.is_compared = True, False

    def lay(self, placed: Alignment) -> None:
        """Put the whole scene in another place."""
        back = placed.inverse(self.scene.shape).on_pixels(self.frame.signal.shape)
        self.area = abs(float(np.linalg.det(placed.linear(whole(self.scene.shape), (0, 0))[:, :2])))
        """The frame's pixels in one of the scene's."""
        is_seen = scipy.ndimage.map_coordinates(self.scene.is_seen, back, order=0, mode="grid-constant")
        self.good = self.frame.good & is_seen
        for axis, length in enumerate(self.scene.shape):
            np.clip(back[axis], 0, length - 1, out=back[axis])
        self._object = scipy.ndimage.map_coordinates(self._splines, back, mode="mirror", prefilter=False)
        self._object /= self.area
        self._amounts[2:], self._laid = 0, placed.at(places_of(self.listed))
        self.move(placed)
        self.use(self.image.psf)

    def move(self, placed: Alignment) -> None:
        """Move the points a little. The extended light follows by its slopes."""
        self.placed = placed
        self.points["y"][: self.count], self.points["x"][: self.count] = placed.at(places_of(self.listed)).T
        if self.count:
            self._expected[2:] = -self.scale * np.mean(
                places_of(self.points[: self.count]) - self._laid, axis=0
            )

    def use(self, psf: Kernel) -> None:
        """Go on with another PSF."""
        if psf is not self.image.psf:
            self.image = replace(self.image, psf=psf)
        extended = blurred(self._object, psf, self.image.fft)
        side = 2 * round(2 * self.image.width) + 1
        self._planes = np.array(
            [extended, box_mean(box_mean(extended, side), side), *np.gradient(extended)], np.float32
        )
        self.redraw()

    def redraw(self) -> None:
        """After the points have changed."""
        self._light = light_of(self.points, self.image)

    @property
    def extended(self) -> Array:
        return np.asarray(self._planes[0] * np.float32(self.scale))

    @property
    def own_light(self) -> Array:
        """What this frame's extended light has beyond the scene's."""
        return np.asarray(np.tensordot(self._amounts.astype(np.float32), self._planes, 1))

    def residual(self) -> Array:
        model = self._light + self.extended + self.own_light + self.background.sky
        return np.asarray((self.image.signal - model) * self.good)

    def cycle(self) -> None:
        """Fit the sky, and then the fluxes. The transparency is fitted too, unless it is held."""
        self._reweigh()
        holds = (self.scale * _OWN_LIGHT * (1 if self.is_compared else _WITHOUT_STARS)) ** -2
        planes = [*self._planes, self._light + self.extended]
        *changes, gain = self.background.step(
            self.residual(),
            self.weight,
            planes,
            np.append(holds, 4.0 if self.is_scaled else 1e30),
            np.append(holds * (self._expected - self._amounts), 0),
        )
        self._amounts += changes
        self.points["flux"] *= 1 + gain
        self._light *= np.float32(1 + gain)
        self.scale *= 1 + gain
        self.gains = replace(self.gains, mean=self.scale, each=self.gains.each * (1 + gain))
        if len(self.points):
            self._fit_fluxes()
            self._compare()
        else:
            self.fluxes, self.errors, self.chi2 = Fluxes(*np.zeros((3, 0))), np.zeros(0), np.zeros(0)

    def hold_scale(self, scale: float) -> None:
        """For a frame whose flux scale is known."""
        self.is_scaled = False
        self.scale, self.gains = scale, replace(self.gains, mean=scale, each=np.full(self.count, scale))

    def _reweigh(self) -> None:
        """A PSF's errors keep a star's flux, so the best weights for a bright one are as flat as an aperture.
        They are, if the variance of the model's error goes as the PSF, and not as its square.
        """
        image, extended = self.image, self.extended
        self.noise = (
            image.shared * image.variance_at(self._light + extended + self.background.sky) + 0 * extended
        )
        """The variance of each pixel, by its noise alone."""
        shares = np.where(self.points["hole"] > 0, max(self.misfit, _SATURATED / 2), self.misfit)
        variance = self.noise + np.square(_EXTENDED_ERROR * self.misfit * extended)
        error = np.zeros_like(variance)
        if len(self.points):
            amounts = np.square(shares * self.points["flux"]) * image.central.max()
            stamps.draw(image.placed(self.points, amounts, image.width), error)
        variance += np.maximum(error, 0)
        self.smooth_weight = self.weight = (self.good / np.sqrt(variance)).astype(np.float32)
        if self.rejects:
            self.weight = self.weight / np.sqrt(
                1 + np.square(np.square(np.square(self.residual() * self.weight / _STRAY)))
            )

    def _fit_fluxes(self) -> None:
        image, points, count = self.image, self.points, self.count
        self.windows, residual = Windows(image, points, self.weight), self.residual()
        own, pulls, _, _ = self.windows.moments(residual * self.weight)
        usual = np.append(self.gains.each * self.listed["flux"], points["flux"][count:])
        swings = self.listed["swing"] * self.gains.each
        floors = np.where(points["hole"] > 0, 0.3, self.scatter.floor) * usual
        swings = np.hypot(np.append(swings, usual[count:]), floors) + _LEAST_SWING / np.sqrt(
            own[:, 0, 0] + 1e-20
        )
        self.fluxes = solve_fluxes(self.windows, own[:, 0, 0], pulls[:, 0], points["flux"], usual, swings)
        points["flux"] = self.fluxes.fitted
        self.redraw()

        precisions = own[:, 0, 0] + 1e-30
        by_noise = Windows(image, points, (np.square(self.weight) * np.sqrt(self.noise)).astype(np.float32))
        self.noises = np.sqrt(
            (by_noise.moments(residual)[0][:, 0, 0] + 1e-30) / precisions / self.fluxes.precisions
        )
        lumps = self._light + self.extended - np.float32(self.scale) * self._planes[1]
        under = self.windows.moments(lumps * self.weight)[1][:, 0] / precisions
        self.others = np.abs(under - points["flux"])
        _, _, squares, pixels = self.windows.moments(self.residual() * self.smooth_weight)
        self.chi2 = squares / np.maximum(pixels - 1, 1)

    def _compare(self) -> None:
        listed, own = self.listed, slice(self.count)
        fluxes, noises, others = self.fluxes.free[own], self.noises[own], self.others[own]
        noises = noises * np.sqrt(np.maximum(self.chi2[own] / _FITS, 1))
        usual, is_whole = np.maximum(listed["flux"], 1e-9), self.is_whole()[own]
        known = np.square(listed["swing"] * self.scale)
        variances = self.scatter.variances(noises, self.scale * usual, others) + known
        if self.is_scaled and (
            found := comparison.transparency_of(
                places_of(self.points[own]),
                self.good.shape,
                fluxes / usual,
                variances / usual**2,
                is_whole,
                self.scale,
            )
        ):
            self.gains, self.scale, self.is_compared = found, found.mean, True
        expected = self.gains.each * listed["flux"]
        known = known * listed["varies"] + self.gains.variances * usual**2
        floor = self.scene.usual.floor if self.scene.usual else comparison.FLOOR
        parts = np.array([fluxes - expected, known, noises, expected, others])[:, is_whole]
        self.scatter = comparison.scatter_of(parts, floor, self.misfit)
        variances = self.scatter.variances(noises, fluxes, others)
        variances += self.gains.variances * (fluxes / self.gains.each) ** 2
        shares = np.where(
            self.points["hole"][own] > 0, _SATURATED, _CUT * np.abs(1 - self.cover(1.2)[own]) ** 1.5
        )
        self.errors = np.sqrt(variances + np.square(shares * expected))

    def cover(self, reach: float) -> Array:
        """The share of the pixels within so many widths of each point that are good."""
        half = round(reach * self.image.width)
        cover = box_mean(np.pad(self.good, half + 1).astype(np.float32), 2 * half + 1)
        at = np.clip(np.round(places_of(self.points)).astype(int) + half + 1, 0, np.array(cover.shape) - 1)
        return np.asarray(cover[tuple(at.T)])

    def is_whole(self) -> Mask:
        return np.asarray((self.cover(0.5) > 0.85) & (self.points["hole"] == 0))

    def offsets(self) -> tuple[Array, Array]:
        """How far each point's light lies from its place, times its flux; and the variance of that."""
        own, pulls, _, _ = self.windows.moments(self.residual() * self.weight)
        blocks = own[:, 1:, 1:] * (1 + 1e-4 * np.eye(2)) + 1e-20 * np.eye(2)
        inverse = np.linalg.inv(blocks)
        return (inverse @ pulls[:, 1:, None])[..., 0], np.trace(inverse, axis1=1, axis2=2) / 2

    def stars(self, most: int) -> Array:
        """The indices of the brightest whole stars."""
        points = self.points[: self.count]
        is_star = self.is_whole()[: self.count] & (self.listed["p_star"] > 0.5)
        found = np.flatnonzero(is_star & (points["flux"] > 7 * self.noises[: self.count]))
        return np.asarray(found[np.argsort(-points["flux"][found], kind="stable")[:most]])

    def measure_misfit(self) -> None:
        """Set `misfit` to the share of the brightest stars' light that noise does not explain."""
        if not len(self.points) or not (stars := self.stars(_BRIGHTEST)).size:
            self.misfit = _FIRST_MISFIT / 3
            return
        weight = (self.good / np.sqrt(self.noise)).astype(np.float32)
        own, _, squares, pixels = Windows(self.image, self.points[stars], weight).moments(
            self.residual() * weight
        )
        strengths = own[:, 0, 0] * self.points["flux"][stars] ** 2
        shares, order = (squares - pixels) / strengths, np.argsort((squares - pixels) / strengths)
        votes = np.cumsum(np.sqrt(strengths[order]))
        share = float(shares[order[np.searchsorted(votes, votes[-1] / 2)]])
        self.misfit = math.sqrt(max(share, 0) + _LEAST_MISFIT**2)

    def add(self, points: Array) -> None:
        """Points that this frame alone has, in the place of any such before."""
        self.points = np.concatenate([self.points[: self.count], points], dtype=SOURCE)
        self.redraw()


def _holes(clipped: Mask | None, places: Array, width: float) -> Array:
    """The radius of the saturated core at each place."""
    if clipped is None:
        return np.zeros(len(places))
    depth = box_max(scipy.ndimage.distance_transform_edt(clipped), 3)
    return np.asarray(np.minimum(depth[nearest_pixels(places, clipped.shape)], 5 * width))
