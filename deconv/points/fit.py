"""The one objective of all sources and the smooth light under them, and Gauss-Newton steps on it.

It is the chi-square of every frame, plus the log priors of the meshes and of the places of known points. The
variance of a pixel holds its noise, the model errors of the sources near it, and the confusion noise of the
extended light.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask, Shape
from deconv.filters import box_mean
from deconv.model.resampling import resampled
from deconv.points import normal, stamps
from deconv.points.detection import DetectionImage, core_radius
from deconv.points.halos import Levelling
from deconv.points.mesh import Mesh
from deconv.points.neighbours import in_order, touching
from deconv.points.normal import Normal, Slopes
from deconv.points.slopes import fill_slopes
from deconv.points.sources import (
    CORE,
    SHAPE,
    SOURCE,
    columns,
    concatenated,
    is_certain,
    places_of,
    stretch_of,
)

_MESH = 2.0
"""Widths of the PSF between the knots of a mesh."""
_KNOWN_PLACE = 0.07
"""The standard error of a known point's place, in widths."""
_CORE_PLACE = 0.15
"""The same for a saturated star, in pixels. Its wings alone would follow any lopsided halo."""
_EXTENDED_ERROR = 0.06
"""The share of an extended source's light by which it may differ from its shape."""
_SATURATED_ERROR = 0.05
"""The share of a saturated star's wing that is lumps. The mesh takes what is smooth of its error."""
_TAILS = 3.0
"""A halo's lumps are not Gaussian, and count as so many times their usual variance."""
_LONGEST_MOVE = 0.35
"""In one step, in widths."""
_DAMPING = 2e-3
_MOMENTS = (0.15, 10.0)
"""The range of a source's second moments, over the PSF's. What is wider is left to the mesh."""
_STILL = 0.003
"""The chi-square of a step that is not worth drawing."""


@dataclass(frozen=True)
class Linearised:
    """Groups of parameters: the flux and place of each of some sources, then the shapes of a few, and
    then any planes.
    """

    sources: Array
    shaped: Array
    """The indices among them of those that have their shapes."""
    slopes: Slopes
    own: Array
    """Each group's block of the normal matrix, with its prior."""
    pulls: Array
    """Down the slope of half the objective."""
    chi2: Array
    """Of the good pixels in its window."""
    pixels: Array


class Fit:
    """Sources, with places in the pixels of a region of this shape, and what they leave of the frames."""

    def __init__(
        self, images: Sequence[DetectionImage], shape: Shape, model_error: float, is_stiff: bool = False
    ) -> None:
        """`model_error` is the share of a point's light that the PSF may put in the wrong pixels. If
        `is_stiff`, the meshes are only skies.
        """
        self.shape, self.model_error, self.is_stiff = shape, model_error, is_stiff
        self.sources = np.zeros(0, SOURCE)
        self.confusion: Array | None = None
        """The variance of the extended light's lumps, over that of the noise, if it has any."""
        self.halo_lumps: Array | None = None
        """The variance that has been measured on the wings of a single frame's saturated stars."""
        self.halos: Levelling | None = None
        self.meshes = []
        for image in images:
            self.meshes.append(Mesh(image.signal.shape, max(round(_MESH * image.width), 4), image.corner))
            self.meshes[-1].start(image.signal, image.good, image.sky_noise)
        self._levels = [box_mean(image.signal, 3) for image in images]
        self.use(images)

    def use(self, images: Sequence[DetectionImage]) -> None:
        """Go on with the same frames under other PSFs."""
        self.images = images
        self.width = min(image.width / math.sqrt(image.area) for image in images)
        """Of the sharpest PSF, in the region's pixels."""
        self._wings: list[Array | float] = [0.0] * len(images)
        self._start_afresh()
        self.reweigh()

    def _start_afresh(self) -> None:
        self._are_wings_drawn = False
        self._smooth = [mesh.image(mesh.values) for mesh in self.meshes]
        self.residuals = [
            i.signal - s - w for i, s, w in zip(self.images, self._smooth, self._wings, strict=True)
        ]
        if self.halos:
            self.residuals[0] -= self.halos.light
        self._draw(self.sources, -self.sources["flux"], self.residuals)

    def set_aside(self, halos: Levelling) -> None:
        """What the PSF lacks of a single frame's saturated stars. It would pass for the lumps of a nebula,
        and hide the stars beside them.
        """
        [image], [mesh], [left] = self.images, self.meshes, self.residuals
        left += (self.halos.light if self.halos else 0) - halos.light
        if self.halos is None:
            left += self._smooth[0]
            mesh.start(left, image.good & ~halos.hidden, image.sky_noise)
            self._smooth = [mesh.image(mesh.values)]
            left -= self._smooth[0]
        self.halos = halos

    def frame_less_all_but(self, sources: Array) -> Array:
        """A single frame less every source, but for the stamps of these."""
        self._draw_wings()
        left = self.residuals[0] + self._smooth[0] + (self.halos.light if self.halos else 0)
        self._draw(sources, sources["flux"], [left])
        return np.asarray(left)

    def _draw_wings(self) -> None:
        if self._are_wings_drawn:
            return
        for number, image in enumerate(self.images):
            wings = image.wings(self.sources, self.sources["flux"])
            self.residuals[number] += self._wings[number] - wings
            self._wings[number] = wings
        self._are_wings_drawn = True

    def reweigh(self) -> None:
        """Bring the wings, the variances and the stiffness of the meshes up to date with the sources."""
        self._draw_wings()
        sources, self.noises, self.weights = self.sources, [], []
        extended = sources.compress(sources["is_extended"])
        variances = [np.zeros_like(residual) for residual in self.residuals]
        self._draw(extended, _EXTENDED_ERROR * extended["flux"], variances)
        amounts, places = sources["flux"] / (1 + sources["size"]), places_of(sources)
        share = max(_SATURATED_ERROR, 4 * self.model_error)
        for number, (image, variance) in enumerate(zip(self.images, variances, strict=True)):
            np.square(variance, out=variance)
            is_saturated = sources["hole"] > 0
            if len(self.images) > 1:
                is_saturated[is_saturated] = ~image.is_whole_at(places[is_saturated])
            image.add_model_error(places, self.model_error * ~is_saturated * amounts, variance)
            variance += image.shared * self._noise_variance(number)
            if is_saturated.any():
                lumps = np.zeros_like(variance)
                image.add_model_error(places[is_saturated], share * amounts[is_saturated], lumps, False)
                variance += lumps if self.halo_lumps is None else np.minimum(lumps, _TAILS * self.halo_lumps)
            if self.halos:
                variance += self.halos.variance
            if self.confusion is not None:
                variance += (
                    image.shared
                    * image.variance_at(self._smooth[number])
                    * self._seen_by(image, self.confusion)
                )
            self.noises.append(np.sqrt(variance, out=variance))
            self.weights.append((image.good & ~self.halos.hidden if self.halos else image.good) / variance)
            self.meshes[number].weigh(np.square(self.weights[-1]), self.is_stiff)

    def noise_variances(self) -> list[Array]:
        """Of each frame's pixels, by their noise alone."""
        return [
            image.shared * self._noise_variance(number) + 0 * image.signal
            for number, image in enumerate(self.images)
        ]

    def confused_share(self, sources: Array) -> Array | float:
        """The share of confusion noise in the variance of the first frame, at each source."""
        if self.confusion is None:
            return 0.0
        at = tuple(np.clip(places_of(sources) + 0.5, 0, np.array(self.shape) - 1).astype(int).T)
        noise = np.broadcast_to(self.images[0].variance_at(self._smooth[0]), self.shape)
        return np.asarray(self.confusion[at] * self.images[0].shared * noise[at] / self.noises[0][at] ** 2)

    def _noise_variance(self, number: int) -> Array | float:
        image = self.images[number]
        return image.variance_at(np.maximum(image.signal - self.residuals[number], self._levels[number]))

    def exchange(self, old: Array | Mask, new: Array) -> None:
        """Drop some sources, and add others at the end."""
        is_gone = np.zeros(len(self.sources), bool)
        is_gone[old] = True
        self._redraw(self.sources.compress(is_gone), new)
        self.sources = concatenated(self.sources.compress(~is_gone), new)

    def sort(self) -> None:
        """Put neighbours together in the list, which the processor's cache likes."""
        self.sources = self.sources.take(in_order(places_of(self.sources)))

    def update(self, which: Array, new: Array) -> None:
        """Put other sources in the places of some."""
        self._redraw(self.sources.take(which), new)
        self.sources.put(which, new)

    def _redraw(self, old: Array, new: Array) -> None:
        self._are_wings_drawn = False
        self._draw(concatenated(old, new), np.concatenate([old["flux"], -new["flux"]]), self.residuals)

    def light(self, sources: Array, fluxes: Array) -> list[Array]:
        """What they put on each frame, with their wings."""
        images = [np.zeros_like(residual) for residual in self.residuals]
        self._draw(sources, fluxes, images)
        return [
            light + image.wings(sources, fluxes) for light, image in zip(images, self.images, strict=True)
        ]

    def with_sources(self, sources: Array, fluxes: Array) -> list[Array]:
        """The residuals in sigmas, with the meshes' lumps and the stamps of these sources put back."""
        planes = [residual + mesh.lumps() for residual, mesh in zip(self.residuals, self.meshes, strict=True)]
        self._draw(sources, fluxes, planes)
        return [plane * weight for plane, weight in zip(planes, self.weights, strict=True)]

    def smooth_light(self) -> list[Array]:
        """The meshes on their frames."""
        return self._smooth

    def in_sigmas(self) -> list[Array]:
        return [residual * weight for residual, weight in zip(self.residuals, self.weights, strict=True)]

    def objective(self) -> float:
        moves = places_of(self.sources) - columns(self.sources, ("home_y", "home_x"))
        moves *= np.sqrt(self._firmness(self.sources))[:, None]
        chi2 = sum(float(np.square(values, dtype=float).sum()) for values in self.in_sigmas())
        return chi2 + float(np.sum(moves**2)) + sum(mesh.log_prior() for mesh in self.meshes)

    def radii(self, sources: Array) -> Array:
        """Of their windows, in the region's pixels under the sharpest PSF."""
        return np.asarray(
            (core_radius(self.width) - 1) * stretch_of(columns(sources, SHAPE)) + 1.5 * sources["hole"]
        )

    def linearised(self, which: Array, shaped: Array, planes: int = 0) -> Linearised:
        """For some sources, of which those at the indices `shaped` have their shapes too, and so many of the
        first have a plane in their window.
        """
        sources, owners = (
            self.sources.take(which),
            np.concatenate([np.arange(len(which)), shaped, np.arange(planes)]),
        )
        slopes = normal.lay_windows(
            np.array([self._boxes(image, sources).take(owners, 0) for image in self.images])
        )
        for image, windows, weight, says in zip(
            self.images, slopes.windows, self.weights, self._says(sources), strict=True
        ):
            placed, to_frame = image.placed(sources, says, self.width), image.shape_map(self.width)
            fill_slopes(image, placed, sources, shaped, to_frame, Slopes(windows, slopes.values), weight)
            normal.fill_planes(windows[len(owners) - planes :], weight, slopes.values)
        own, pulls, chi2, pixels = normal.moments_of(slopes, self.in_sigmas())
        if (held := np.flatnonzero(is_certain(sources))).size:
            firmness = self._firmness(sources[held])[:, None]
            own[held, 1:, 1:] += firmness[..., None] * np.eye(2)
            pulls[held, 1:] -= firmness * (
                places_of(sources[held]) - columns(sources[held], ("home_y", "home_x"))
            )
        return Linearised(sources, shaped, slopes, own, pulls, chi2, pixels)

    def _says(self, sources: Array) -> Array:
        """(frame, source): 1, or 0 for a frame that clips a star which another has whole. The errors of its
        wings go one way, and would add up to outweigh the core.
        """
        says = np.ones((len(self.images), len(sources)))
        if len(says) > 1 and (which := np.flatnonzero(sources["hole"] > 0)).size:
            places = places_of(sources)[which]
            is_whole = np.array([image.is_whole_at(places) for image in self.images])
            says[:, which] = is_whole | ~is_whole.any(axis=0)
        return says

    def _firmness(self, sources: Array) -> Array:
        """The precision of the prior on each one's place: a known point's, or the middle of a saturated
        core."""
        errors = np.where(sources["known"] >= 0, _KNOWN_PLACE * self.width, _CORE_PLACE)
        return np.asarray((is_certain(sources) & ~sources["is_assumed"]) / errors**2)

    def step(self, which: Array | None = None) -> Array:
        """A damped step of some sources, or of all and the meshes. Gives the chi-square of each one's
        move."""
        meshes = self.meshes if which is None else []
        which = np.arange(len(self.sources)) if which is None else which
        found = self.linearised(which, np.flatnonzero(self.sources["is_extended"][which]))
        sources, shaped = found.sources, found.shaped
        widest = max(image.width / math.sqrt(image.area) for image in self.images)
        groups = np.append(np.arange(len(which)), shaped)
        pairs = touching(places_of(sources)[groups], self.radii(sources)[groups] * widest / self.width)
        links = [
            normal.links_of(windows, found.slopes.values, weight, mesh)
            for windows, weight, mesh in zip(found.slopes.windows, self.weights, meshes, strict=False)
        ]
        matrix = Normal(self._held(found), pairs, normal.blocks_of(found.slopes, pairs), meshes, links)
        pulls = [
            mesh.pull(r * np.square(w))
            for mesh, r, w in zip(meshes, self.residuals, self.weights, strict=False)
        ]
        steps, *changes = matrix.parts(
            matrix.solve(np.concatenate([p.ravel() for p in (found.pulls, *pulls)]))
        )
        for mesh, change in zip(meshes, changes, strict=True):
            mesh.values += change
        moved = self._stepped(sources, steps[: len(which)], shaped, steps[len(which) :])
        steps = np.vstack(
            [
                columns(moved, CORE) - columns(sources, CORE),
                (columns(moved, SHAPE) - columns(sources, SHAPE))[shaped],
            ]
        )
        each = np.einsum("ki,kij,kj->k", steps, found.own, steps)
        gains = each[: len(which)]
        gains[shaped] += each[len(which) :]
        if meshes:
            self.sources = moved
            self._start_afresh()
        else:
            self.update(which[gains > _STILL], moved.compress(gains > _STILL))
        return np.asarray(gains)

    def descend(self, which: Array, steps: int, enough: float = 0.5) -> None:
        """Up to so many steps of some sources, each until its move has a chi-square below `enough`."""
        for _ in range(steps):
            if not which.size:
                return
            gains = self.step(which)
            which = which[gains >= enough] if gains.max() > 0.5 else which[:0]

    def damped(self, found: Linearised, damping: float) -> Array:
        """The groups' own blocks, with a weak pull against moves over which the slopes do not hold."""
        own, count = found.own.copy(), len(found.sources)
        diagonal = own.reshape(-1, 9)[:, ::4]
        diagonal *= 1 + damping
        diagonal[:count] += (1e-12, *[(_LONGEST_MOVE * self.width) ** -2] * 2)
        diagonal[count : count + len(found.shaped)] += (1 + found.sources["size"][found.shaped, None]) ** -2
        return own

    def _held(self, found: Linearised) -> Array:
        """A flux that is as good as 0 and is pulled below it stays, so that no neighbour counts on its
        move."""
        own, fluxes = self.damped(found, _DAMPING), found.sources["flux"]
        precisions = own[: len(fluxes), 0, 0]
        precisions[(found.pulls[: len(fluxes), 0] * fluxes < 0) & (fluxes**2 * precisions < 0.1)] *= 1e3
        precisions[found.sources["is_held"]] *= 1e6
        return own

    def _stepped(self, sources: Array, cores: Array, shaped: Array, shapes: Array) -> Array:
        moved, flux = concatenated(sources), sources["flux"]
        ratio = np.maximum(1 + cores[:, 0] / flux, 0.2)
        # The model is linear in the flux times the move, so a source that brightens moves less.
        moves = cores[:, 1:] / np.maximum(ratio, 1)[:, None]
        longest = _LONGEST_MOVE * self.width * stretch_of(columns(sources, SHAPE))
        moves /= np.maximum(np.sqrt(moves[:, 0] ** 2 + moves[:, 1] ** 2) / longest, 1)[:, None]
        moved["flux"] = np.copysign(np.maximum(np.abs(flux) * ratio, 1e-6), flux)
        moved["y"] += moves[:, 0]
        moved["x"] += moves[:, 1]
        before = columns(sources, SHAPE)[shaped]
        shapes = shapes / np.maximum(ratio[shaped], 1)[:, None]
        shapes /= np.maximum(
            np.linalg.norm(shapes, axis=1) / (1 + before[:, 0]) / np.where(shapes[:, 0] > 0, 1, 0.4), 1
        )[:, None]
        for name, values in zip(SHAPE, within_range(before + shapes).T, strict=True):
            moved[name][shaped] = values
        return moved

    def _boxes(self, image: DetectionImage, sources: Array) -> Array:
        stretch = stretch_of(columns(sources, SHAPE) @ image.shape_map(self.width).T)
        half = (core_radius(image.width) - 1) * stretch + 1.5 * math.sqrt(image.area) * sources["hole"]
        centres, boxes = image.pixels_of(places_of(sources)), np.empty((len(sources), 4), int)
        for axis, length in enumerate(image.signal.shape):
            boxes[:, axis] = np.ceil(centres[:, axis] - half).clip(0, length)
            boxes[:, 2 + axis] = (centres[:, axis] + half + 1).clip(0, length)
        return boxes

    def _draw(self, sources: Array, fluxes: Array, onto: Sequence[Array]) -> None:
        for image, plane in zip(self.images, onto, strict=True) if len(sources) else ():
            stamps.draw(image.placed(sources, fluxes, self.width), plane)

    def _seen_by(self, image: DetectionImage, plane: Array) -> Array:
        if image.matrix is None:
            return plane
        back = np.linalg.inv(np.vstack([image.matrix, [0, 0, 1]]))
        return resampled(plane, back[:2], image.signal.shape, 0, pad=True)


def within_range(shapes: Array) -> Array:
    """The nearest (n, 3) shapes whose second moments are allowed."""
    ellipticity = np.maximum(np.hypot(shapes[:, 1], shapes[:, 2]), 1e-12)
    longer, shorter = (np.clip(1 + shapes[:, 0] + sign * ellipticity, *_MOMENTS) for sign in (1, -1))
    kept = (longer - shorter) / 2 / ellipticity
    return np.column_stack([(longer + shorter) / 2 - 1, kept * shapes[:, 1], kept * shapes[:, 2]])
