"""The transforms of tapered cut-outs: how far to trust each ring of them, and how much a fit leaves."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from deconv.arrays import Array, Mask
from deconv.diversity.frames.cutouts import Cutouts
from deconv.diversity.imaging import Imager
from deconv.diversity.modal.band import Band
from deconv.diversity.modal.completion import Completion, Wiener
from deconv.diversity.modal.marginal import Evidence

_MODEL_ERROR = 0.01
"""The share of a ring's power that a search never expects to fit."""
NOISE_ERROR = 0.1
"""The variance of the noise is known no better than this."""
_FREER = 50.0
_STEPS = 10


class Spectra:
    """P cut-outs of T frames in K channels, on the band that the telescope passes."""

    def __init__(self, cutouts: Cutouts, imager: Imager) -> None:
        self.cutouts, self.imager = cutouts, imager
        self.band = Band(imager.size, imager.sampling)
        images, noise = cutouts.tapered(imager.sampling)
        self.noise = noise[..., None].astype(imager.dtype)
        """(T, K, 1): the variance of a term."""
        self.data = self.of(images)
        self.power = self.band.ring_mean((np.abs(self.data) ** 2).mean(axis=0))
        squares = cutouts.windows**2
        self.area = float(squares.sum()) / len(squares) or 1.0
        """The power of a term over the power per pixel."""
        self.independence = self.area**2 * len(squares) / (float(np.sum(squares**2)) * imager.size**2 or 1.0)
        """The share of the terms that count as independent, since a taper mixes each with its neighbours."""

    def of(self, images: Array) -> Array:
        """The band of the transforms of images that are no larger than the grid."""
        return self.band.take(self.imager.fft.forward(self.imager.padded(images)))

    def reach(self, least: float) -> float:
        """The share of the diffraction limit out to which the signal's power is `least` times the noise's."""
        seen = (self.power / self.noise - 1).mean(axis=(0, 1)) > least
        return 1.0 if seen.all() else float(self.band.radius[seen.argmin()])

    def weigh(self, otfs: Array, cutoff: float = 1.0, marginal: bool = True) -> Evidence:
        """The evidence up to a cutoff for a search: wide variances, that suit these S and others near them.

        Unless it is `marginal`, there is next to no prior on the object, as in Gonsalves's metric.
        """
        count = self.band.count(cutoff)
        otfs, data, power = (a[..., :count] for a in (otfs, self.data, self.power))
        signal = np.maximum(power - self.noise, 0.05 * self.noise).sum(axis=(0, 1))
        passed = self.band.ring_mean((np.abs(otfs) ** 2).sum(axis=(0, 1)))
        if not marginal:
            # Only where there is signal: elsewhere so free an object would take up the noise.
            signal = signal * (1 + _FREER * (signal / (signal + 3 * self.noise.sum())) ** 2)
        nothing = np.zeros_like(data[:, 0, 0])
        evidence = Evidence(data, power + self.noise, passed / signal + 1e-30, nothing, marginal)
        return self.reweigh(evidence, otfs, np.ones(len(otfs), bool))

    def reweigh(self, evidence: Evidence, otfs: Array, frames: Mask) -> Evidence:
        """The variances that the residuals of these frames call for, by expectation maximisation."""
        noise, power = self.noise[frames], self.power[frames, :, : otfs.shape[-1]]
        for _ in range(3):
            # Pooled over the channels, lest the object fit one image exactly and its variance collapse.
            excess = (self.unfitted(evidence, otfs, evidence.variance) / noise).mean(axis=1, keepdims=True)
            evidence = replace(evidence, variance=np.maximum(excess, 1) * noise + _MODEL_ERROR * power)
        return evidence

    def likeliest(self, otfs: Array) -> Evidence:
        """The evidence with the object's power and the variances that are most likely, by MacKay's updates.

        With any others, log A and the misfit are out of balance, and the PSFs' width makes up the difference.
        """
        evidence, mean = self.weigh(otfs), self.band.ring_mean
        passed = np.abs(otfs) ** 2
        stiffest = 1e3 * mean((passed / self.noise).sum(axis=(0, 1))) + 1e-30
        # What is left beyond the noise is taken for a scene that differs from image to image.
        shape = np.maximum(self.power - self.noise, self.noise)
        for _ in range(5):
            spectrum, precision = evidence.best_object(otfs)
            weights = 1 / evidence.variance
            taken = passed * weights / precision
            left = (np.abs(otfs * spectrum[:, None, None] - evidence.data) ** 2).mean(axis=0)
            # Fisher's scoring, pooled over the channels lest the object fit one image exactly.
            gains, free = shape * weights**2, np.maximum(1 - taken, 1e-3)
            share = mean((gains * (left - free * self.noise)).sum(axis=1)) / mean(
                (gains * free * shape).sum(axis=1)
            )
            inverse = mean(taken.sum(axis=(0, 1))) / (mean((np.abs(spectrum) ** 2).mean(axis=0)) + 1e-30)
            evidence = replace(
                evidence,
                variance=self.noise + np.maximum(share, 0)[:, None] * shape,
                precision=np.clip(inverse, 1e-30, stiffest),
            )
        return evidence

    def sure_precision(self, evidence: Evidence, otfs: Array) -> Array:
        """The object's inverse power, less any power that chance or an error in the noise could feign.

        Near the diffraction limit so little passes that such power would fill the object with noise.
        """
        seen = self.band.ring_mean((np.abs(otfs) ** 2 / evidence.variance).sum(axis=(0, 1)))
        sizes = np.diff(self.band.starts, append=self.band.radius.size)
        chance = NOISE_ERROR + 2 / np.sqrt(np.repeat(sizes, sizes) * self.independence * len(self.data))
        share = np.maximum(1 - (chance * evidence.precision / (seen + 1e-30)) ** 2, 1e-3)
        return np.asarray(evidence.precision / share, self.imager.dtype)

    def wiener(self, completion: Completion, psfs: Array, variance: Array, precision: Array) -> Wiener:
        """The model of a completion, from variances and an object's precision on the band."""
        weights = self.band.over(self.area / variance, completion.shape)
        weights[..., 0, 0] = 0
        return Wiener(
            completion.transfer(psfs), weights, self.band.over(precision * self.area, completion.shape)
        )

    @cached_property
    def completions(self) -> list[Completion]:
        """One for each cut-out."""
        pairs = zip(self.cutouts.signal, self.cutouts.weight > 0, strict=True)
        return [Completion(images, good, self.imager.sampling, self.imager.fft) for images, good in pairs]

    def untaper(self, psfs: Array) -> None:
        """Take out what the taper and the gaps do to the data, as far as these PSFs tell.

        A tapered image is not the blur of a tapered object. Left in, the difference passes for aberrations.
        So the data become the blur of the tapered best object, plus the tapered residual of that object.
        """
        if not (self.cutouts.filled or self.cutouts.holes.any()):
            return
        otfs, (ny, nx) = self.of(psfs), self.cutouts.shape
        evidence, scenes, residuals = self.likeliest(otfs), [], []
        for completion in self.completions:
            model = self.wiener(completion, psfs, evidence.variance, evidence.precision)
            spectrum = completion.solve(model, _STEPS)
            residuals.append(completion.residuals(model, spectrum)[..., :ny, :nx])
            scenes.append(self.imager.fft.inverse(spectrum, completion.shape)[:ny, :nx])
        objects = self.of(self.cutouts.taper(np.array(scenes)))[:, None, None]
        self.data = otfs * objects + self.of(np.array(residuals) * self.cutouts.windows[:, None, None])

    def unfitted(self, evidence: Evidence, otfs: Array, variance: Array) -> Array:
        """Each image's residual power in each ring, plus the share of `variance` that the object took up."""
        spectrum, precision = evidence.best_object(otfs)
        power = (np.abs(otfs * spectrum[:, None, None] - evidence.data) ** 2).mean(axis=0)
        return self.band.ring_mean(power + variance * np.abs(otfs) ** 2 / (evidence.variance * precision))

    def misfits(self, otfs: Array, marginal: bool = True) -> Array:
        """The rms share of each frame's signal that no object explains through these transfer functions."""
        power = self.unfitted(self.weigh(otfs, marginal=marginal), otfs, self.noise)
        return np.asarray(np.sqrt(np.maximum(self.misfit(power), 0)))

    def costs(self, residual_power: Array, frames: Mask) -> Array:
        """For each of these frames, minus the log likelihood of residuals whose variances are unknown."""
        return np.asarray(np.log(residual_power + _MODEL_ERROR * self.power[frames]).sum((1, 2), np.float64))

    def misfit_weights(self) -> Array:
        """(T, K, U): what makes every ring that has signal count alike."""
        signal, noise = np.maximum(self.power - self.noise, 0), self.noise
        # Inverse radius evens out the number of frequencies in each ring.
        return np.asarray((signal / (signal + 3 * noise)) ** 2 / (signal + noise) / self.band.radius)

    def misfit(self, residual_power: Array, frames: Mask | slice = slice(None)) -> Array:
        """For each frame, the share of its signal's power that a fit leaves, over the rings that have signal.

        Every such ring counts alike, so the root of this is near the relative error of the frame's PSFs.
        Noise can make it a little negative.
        """
        power, noise = self.power[frames], self.noise[frames]
        signal, weight = np.maximum(power - noise, 0), self.misfit_weights()[frames]
        left = (weight * (residual_power - noise)).sum(axis=(1, 2))
        return np.asarray(left / np.maximum((weight * signal).sum(axis=(1, 2)), 1e-30))
