"""Puts points on pixels."""

import math

import numpy as np

from deconv.arrays import Array, Shape
from deconv.model.grain import FWHM_PER_SIGMA


def deposit(places: Array, fluxes: Array, shape: Shape, taps: int = 2) -> Array:
    """Points shared among taps^2 pixels, so that their first taps - 1 moments are kept.

    Two taps keep the flux and the centroid, and leave no pixel negative. Light past the edge is lost.
    """
    nodes, first = np.arange(taps), np.floor(places).astype(int) - (taps // 2 - 1)
    gaps = (places - first)[..., None] - nodes
    shares = [np.prod(np.delete(gaps, k, -1) / (k - np.delete(nodes, k)), axis=-1) for k in nodes]
    return _added(first, np.stack(shares, axis=-1), fluxes, shape)


def beam_shares(offsets: Array, fwhm: float) -> Array:
    """A Gaussian of unit sum along the last axis, at pixels with these offsets from its centre."""
    values = np.exp(-0.5 * (offsets * FWHM_PER_SIGMA / fwhm) ** 2)
    return np.asarray(values / values.sum(axis=-1, keepdims=True))


def beam_reach(fwhm: float) -> int:
    """Pixels past which a beam holds less than a ten-millionth of its peak."""
    return math.ceil(2.5 * fwhm)


def through_beam(places: Array, fluxes: Array, shape: Shape, fwhm: float) -> Array:
    """Points as Gaussians at their true places."""
    first = np.round(places).astype(int) - beam_reach(fwhm)
    offsets = (first - places)[..., None] + np.arange(2 * beam_reach(fwhm) + 1)
    return _added(first, beam_shares(offsets, fwhm), fluxes, shape)


def _added(first: Array, shares: Array, fluxes: Array, shape: Shape) -> Array:
    """`shares` is (point, axis, tap), from the pixel `first` on."""
    indices = first[..., None] + np.arange(shares.shape[-1])
    ends = np.reshape(shape, (2, 1))
    shares = shares * ((indices >= 0) & (indices < ends))
    rows, columns = np.moveaxis(np.clip(indices, 0, ends - 1), 1, 0)
    image = np.zeros(math.prod(shape), fluxes.dtype)
    for tap in range(shares.shape[-1]):
        light = (fluxes * shares[:, 0, tap])[:, None] * shares[:, 1]
        np.add.at(image, (rows[:, tap, None] * shape[1] + columns).ravel(), light.ravel().astype(image.dtype))
    return image.reshape(shape)
