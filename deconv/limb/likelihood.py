"""The marginal likelihood of a PSF: the sectors, with the surface behind each integrated out.

A sector's data y, less their halo, are normal with the covariance C = G G' + N, where G is the response to
each unit of surface. The cost is (y' C^-1 y + log det C) / 2, less the log Jacobian of removing the halo.
"""

from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.limb.mixture import Family
from deconv.limb.response import CORE, STEP, Responses
from deconv.limb.scene import LOG_DEPTH, STEPS, Residuals, Scatter, Scene
from deconv.limb.sectors import Sectors


class Layout:
    """Where each unknown lies in their vector. The last two are one to a sector."""

    def __init__(self, numbers: int, sectors: int) -> None:
        self.psf, self.shear, self.sky = slice(0, numbers), slice(numbers, numbers + 2), numbers + 2
        self.shared, self.size = numbers + 3, numbers + 3 + 2 * sectors
        self.shifts = slice(self.shared, self.shared + sectors)
        self.powers = slice(self.shared + sectors, self.size)
        own = self.shared + np.arange(2 * sectors).reshape(2, sectors).T
        self.of_sectors = np.hstack([np.tile(np.arange(self.shared), (sectors, 1)), own])


@dataclass(frozen=True)
class Quadratic:
    """The cost near a point."""

    cost: float
    gradient: Array
    curvature: Array
    kept: float
    """The share of a level sky that is left when the halo is taken out."""


class Likelihood:
    """Of the unknowns x, given the sizes of what is integrated out."""

    def __init__(self, sectors: Sectors, family: Family, scene: Scene) -> None:
        self.sectors, self.scene, self.responses = sectors, scene, Responses(family, sectors)
        self.layout = Layout(family.count, len(sectors.light))
        self.turns = np.column_stack([(sectors.normal**2).real, (sectors.normal**2).imag])

    def cost(self, x: Array, scatter: Scatter) -> tuple[float, Residuals]:
        point = _Point(self, x, scatter, False)
        return point.cost, point.residuals

    def quadratic(self, x: Array, scatter: Scatter) -> Quadratic:
        """With the exact gradient, and the curvature of Gauss and Newton."""
        point, layout = _Point(self, x, scatter, True), self.layout
        slopes, gradients = point.slopes()
        gradient = np.bincount(layout.of_sectors.ravel(), gradients.ravel())
        gradient[layout.psf] -= len(slopes) * point.response.log_jacobian[1:]
        curvature, at = np.zeros((layout.size,) * 2), layout.of_sectors
        np.add.at(curvature, (at[..., None], at[:, None]), slopes.swapaxes(1, 2) @ point.inverse @ slopes)
        return Quadratic(point.cost, gradient, curvature, 1 - point.response.halo[:, 0].sum())


class _Point:
    """The model at one x."""

    def __init__(self, owner: Likelihood, x: Array, scatter: Scatter, with_slopes: bool) -> None:
        sectors, scene, layout = owner.sectors, owner.scene, owner.layout
        self._owner, self.response = owner, owner.responses.at(x[layout.psf], with_slopes)
        halo, edge = self.response.halo[:, 0], self.response.edge[:, 0]
        self._blurred = (sectors.blurred - scene.zero) * scene.known[..., None]
        self.data = (sectors.light - scene.zero - x[layout.sky]) * scene.known - self._blurred @ halo
        self._squeeze = np.exp(-owner.turns @ x[layout.shear])[:, None, None]
        self._gaps = (sectors.distance[..., None] + STEPS - x[layout.shifts, None, None]) * self._squeeze
        places = np.clip((self._gaps + CORE) / STEP, 0, len(edge) - 1 - 1e-6)
        self._index, rises = places.astype(int), np.pad(np.diff(edge)[1:-1], 1)
        self._share, self._rises = places - self._index, rises[self._index] * scene.bend[..., None]
        self._edges = edge[self._index] * scene.bend[..., None] + self._share * self._rises
        self._surfaces = scene.surfaces(x[layout.powers], scatter)
        self._steps = np.diff(self._surfaces, axis=1, prepend=0)
        self.design = self._edges @ self._steps
        covariance = self.design @ self.design.swapaxes(1, 2) + scene.noise(scatter)
        self.inverse = np.linalg.inv(covariance)
        self._pull = (self.inverse @ self.data[..., None])[..., 0]
        self._amounts, self._weighted = (self._pull[:, None] @ self.design)[:, 0], self.inverse @ self.design
        roots = np.diagonal(np.linalg.cholesky(covariance), axis1=1, axis2=2)
        jacobian = len(roots) * self.response.log_jacobian[0]
        self.cost = float(np.sum(self.data * self._pull) / 2 + np.log(roots).sum() - jacobian)

    @property
    def residuals(self) -> Residuals:
        left = self.data - (self.design @ self._amounts[..., None])[..., 0]
        return Residuals(self._amounts, (self._weighted * self.design).sum(axis=1), left)

    def slopes(self) -> tuple[Array, Array]:
        """In each unknown of a sector: the slopes of its residuals, and of its cost."""
        pull, amounts = self._pull, self._amounts
        by_design = self._weighted - pull[..., None] * amounts[:, None]
        scene, response, turns = self._owner.scene, self.response, self._owner.turns
        by_edges, steps = by_design @ self._steps.swapaxes(1, 2), self._steps @ amounts[..., None]
        count, size = len(pull), len(response.edge)
        # Each entry of the table is shared by many steps, so their weights are summed before it is used.
        index = (self._index + size * np.arange(count)[:, None, None]).ravel()
        weights = by_edges * scene.bend[..., None]
        by_table = sum(
            np.bincount(index + k, (weights * share).ravel(), count * size).reshape(count, size)
            for k, share in enumerate((1 - self._share, self._share))
        )
        of_table = response.edge[:, 1:].astype(np.float32).take(self._index + (self._share > 0.5), axis=0)
        of_edge = (steps.astype(np.float32).swapaxes(1, 2)[:, None] @ of_table)[:, :, 0] * scene.bend[
            ..., None
        ]
        of_halo, of_sky = -self._blurred @ response.halo[:, 1:], -1.0 * scene.known
        shifted = self._rises * self._squeeze / STEP
        sheared = self._rises * self._gaps / STEP
        powered = self._edges @ np.diff(self._surfaces * LOG_DEPTH[:, None], axis=1, prepend=0)
        # The power changes the covariance as much as the mean, so it takes the average information.
        of_power = powered @ amounts[..., None] + self.design @ (pull[:, None] @ powered).swapaxes(1, 2)
        slopes = [
            of_halo - of_edge,
            (sheared @ steps) * turns[:, None],
            of_sky[..., None],
            shifted @ steps,
            -of_power,
        ]
        gradients = [
            (pull[:, None] @ of_halo)[:, 0] + by_table @ response.edge[:, 1:],
            -np.sum(by_edges * sheared, axis=(1, 2))[:, None] * turns,
            np.sum(pull * of_sky, axis=1),
            -np.sum(by_edges * shifted, axis=(1, 2)),
            np.sum(by_design * powered, axis=(1, 2)),
        ]
        return np.concatenate(slopes, axis=-1), np.column_stack(gradients)
