"""What a PSF does to the sectors. Lengths are in widths of the edge.

The halo is taken out of the data, so that no model of the whole scene is needed. If the PSF has the transfer
H, the data less V times the data have H (1 - V). V is the sum of Gaussians that leaves this compact.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from deconv.arrays import Array
from deconv.limb.mixture import Family
from deconv.limb.sectors import Sectors

CORE, STEP = 4.0, 0.02
"""How far the edge spread function of the compact PSF is tabulated, and how finely."""
_NUDGE = 1e-4
_LOW = 70
"""Frequencies at which V is fitted."""
_HIGH = (np.arange(56) + 0.5) / (4 * CORE)


@dataclass(frozen=True)
class Response:
    """The last axis is for the value, and then for its slope in each of the family's numbers."""

    edge: Array
    """The edge spread function of the compact PSF, which falls from 1 at -`CORE` to 0 at `CORE`."""
    halo: Array
    """The weight of each Gaussian in V."""
    log_jacobian: Array
    """Of taking the halo out of one sector. Without it, a V that erased the data would fit them best."""


class Responses:
    """Those of a family of PSFs."""

    def __init__(self, family: Family, sectors: Sectors) -> None:
        self._family, ends, sigmas = family, sectors.ends, sectors.sigmas
        self._frequencies = np.append(np.geomspace(0.03 / family.reach, 0.6, _LOW), _HIGH)
        self._gaussians = np.exp(np.maximum(-2 * np.square(np.pi * np.outer(self._frequencies, sigmas)), -60))
        # The data are means over bins, which is a little more blur.
        waves = np.sin(2 * np.pi * np.outer(np.arange(-CORE, CORE + STEP / 2, STEP), _HIGH))
        self._to_edge = waves * np.sinc((ends[1] - ends[0]) * _HIGH) / _HIGH
        is_seen = np.isfinite(sectors.noise).mean(axis=0) > 0.5
        gaps = ends - ((ends[1:] + ends[:-1]) / 2)[is_seen, None]
        self._smoothings = np.diff(scipy.special.ndtr(gaps / sigmas[:, None, None]))[..., is_seen]

    def at(self, numbers: Array, with_slopes: bool) -> Response:
        nudged = numbers[:, None] + _NUDGE * np.eye(len(numbers), len(numbers) * with_slopes + 1, 1)
        smooth, wings, detail = self._family.transfers(nudged, self._frequencies)
        design = smooth[:_LOW].T[:, None] * self._gaussians[:_LOW].T
        normal = design @ design.swapaxes(1, 2) + 1e-7 * np.eye(design.shape[1])
        halo = np.linalg.solve(normal, design @ wings[:_LOW].T[..., None])[..., 0].T
        edge = self._to_edge @ ((smooth + detail) * (1 - self._gaussians @ halo))[_LOW:]
        edge = 0.5 + edge / (2 * edge[0])
        for table in (edge, halo):
            table[:, 1:] = (table[:, 1:] - table[:, :1]) / _NUDGE
        filtering = np.eye(self._smoothings.shape[1]) - np.tensordot(halo[:, 0], self._smoothings, 1)
        slopes = -np.einsum("ij,kji", np.linalg.inv(filtering), self._smoothings) @ halo[:, 1:]
        return Response(edge, halo, np.append(np.linalg.slogdet(filtering)[1], slopes))
