"""Corrects a PSF by what it leaves of the stars.

The correction is a sum of `Modes`, whose amounts may be polynomials of the place. The marginal likelihood
sets how strong each group of modes may be, so one that the stars do not ask for stays at zero. Rings, spikes
and speckles that several stars share are then added pixel by pixel, as far as they stand out of the noise.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from deconv.arrays import Array, Shape
from deconv.blocks import Workers
from deconv.filters import MEDIAN_SQUARE, box_max, box_mean, gaussian, median
from deconv.psf.cleaning import robust_sigma
from deconv.psf.detail import centred, core_width, detailed, local, phase_sums, radii, with_phase_sums
from deconv.psf.kernel import FINE, Kernel
from deconv.psf.modes import GROUPS, Modes, sampled, with_slopes

_STRENGTHS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)
_HALO = GROUPS.index("halo")
_LOG_ODDS = (*(3.0 * (name != "halo") for name in GROUPS), 8.0, 8.0)
"""The log of the odds that the stars must give for each group, and for linear and quadratic variation."""
_STARS_FOR = (8, 20)
"""The fewest stars that can show a linear and a quadratic variation."""
_STARS_TO_SCATTER = 3
_GAIN = 0.03
"""How much one correction may change the PSF's scale. The stars cannot tell, since their fluxes take it
up."""
_LUMPY = 1.75
"""Times the noise."""
_OWN = 0.008
"""How much each star may differ from the rest."""
_FAINT = 0.3
"""Below this share of the third brightest's flux, a star says so little of the wings that every fourth pixel
of them will do."""
_NODES, _FAST = (6, 10), 0.06
"""PSFs along each axis of a field over which they vary: slowly, and by more than this amount of a mode."""


@dataclass(frozen=True)
class Stars:
    """Square cut-outs, each centred on the pixel nearest to its star."""

    residuals: Array
    """The frame less every source."""
    weights: Array
    """1 / sigma."""
    offsets: Array
    """(n, 2) from the middle pixel to the star."""
    fluxes: Array
    places: Array
    """(n, 2) in the whole frame."""


class Correction:
    """A given PSF and what has been added to it so far."""

    def __init__(self, given: Kernel, field: Shape, radius: int, core: float, reach: int = 0) -> None:
        """The PSF is corrected out to `radius`, and may vary over the field out to `core`. Its wings are
        carried on to `reach` at least.
        """
        self.given, self.field, self.radius, self._core = given, field, radius, core
        central = local(given, np.array(field) / 2, field)
        self.width = core_width(central.values)
        self._star = with_slopes(detailed(central, radius))
        """The PSF as it now stands, in the middle of the field."""
        self._modes = Modes(
            centred(central.values, max(max(central.shape) // 2, reach)), self._star[0], self.width, core
        )
        self._common = len(self._modes.groups)
        self._groups = np.concatenate(
            [self._modes.groups, np.repeat(len(GROUPS) + np.array([0, 0, 1, 1, 1]), self._modes.local)]
        )
        self._amounts, self._is_lumpy = np.zeros(self._groups.size), False
        self._detail = np.zeros((2 * FINE * radius + 1,) * 2)
        self._clipped = self._detail[None] * 0
        """What it took to keep the PSF from being negative. The stars' residuals are counted from without
        it."""
        self._steps = FINE if self.width < 2.4 else 2 if self.width < 5.5 else 1
        self._designs: dict[tuple[float, ...], Array] = {}

    @property
    def varies(self) -> bool:
        return bool(self._amounts[self._common :].any())

    @property
    def is_empty(self) -> bool:
        return not (self._amounts.any() or self._detail.any())

    def fit_modes(
        self, stars: Stars, workers: Workers, only_width: bool = False, may_vary: bool = True
    ) -> None:
        """Add the modes that best explain what the stars leave."""
        (weights, lumps), common, (sky, unevenness) = self._weights(stars), self._common, _shared_sky(stars)
        stars = replace(stars, residuals=stars.residuals - sky)
        phases, which = np.unique(
            np.round(stars.offsets * self._steps) / self._steps, axis=0, return_inverse=True
        )

        def alike(part: slice) -> tuple[Array, Array]:
            numbers = np.flatnonzero(which.ravel() == part.start)
            return numbers, self._equations(stars, numbers, phases[part.start], weights, unevenness)

        own = np.empty((len(weights), common + self._modes.local, common + self._modes.local + 1))
        for numbers, equations in workers.map(alike, len(phases), 1):
            own[numbers] = equations
        # The amounts of the local modes are polynomials of the place.
        terms = self._polynomials(stars.places)
        mixed = np.einsum("ka,kij->aij", terms, own[:, common:], optimize=True).reshape(-1, own.shape[-1])
        first = np.concatenate([own[:, :common].sum(axis=0), mixed])
        corner = np.einsum("ka,kb,kij->aibj", terms, terms, own[:, common:, common:-1], optimize=True)
        second = np.concatenate([mixed[:, :common].T, corner.reshape(len(mixed), -1)])
        normal, pull = np.hstack([first[:, :common], second]), first[:, -1]
        shifts = self._shifts()
        loss = np.eye(len(pull))
        loss[:, :common] += normal[:, :common] @ _scatter(own[:, :common, :common], own[:, :common, -1])
        normal, pull = np.linalg.solve(loss, normal), np.linalg.solve(loss, pull)
        normal[:common, :common] += np.outer(*[self._gains()] * 2) / _GAIN**2
        # Nor can they tell if it is brighter in one part of the field.
        sums = np.kron(np.eye(5), self._local_sums) / _GAIN
        normal[common:, common:] += sums.T @ sums
        pull[common:] -= sums.T @ sums @ self._amounts[common:]
        allowed = len(GROUPS) + may_vary * sum(len(stars.fluxes) >= least for least in _STARS_FOR)
        highest = np.where(np.arange(len(_LOG_ODDS)) < (1 if only_width else allowed), _STRENGTHS[-1], 0)
        # Nothing vouches for the wings of a guess. But those of a few sources may be their hosts, and beside
        # bright stars a crowd or a nebula passes for a halo.
        self._is_lumpy |= lumps > _LUMPY
        has_halo = self.given.is_guess and len(stars.fluxes) >= _STARS_FOR[0]
        highest[_HALO] = min(highest[_HALO], has_halo * _STRENGTHS[-2 if self._is_lumpy else -1])
        self._amounts = _most_probable(normal, shifts, pull + normal @ self._amounts, self._groups, highest)

    def fit_detail(self, stars: Stars) -> bool:
        """Add the fine structure that the stars share. False if there is none."""
        half, side = self.radius, len(self._detail)
        weights = self._weights(stars)[0] ** 2
        left = stars.residuals - _levels(stars)[:, None, None]
        # What is smooth is left to the modes, which can tell it from a nebula.
        left -= gaussian(left * weights, self.width) / (gaussian(weights, self.width) + 1e-30)
        first = np.round(-FINE * stars.offsets).astype(int) + FINE
        sums = np.zeros((4, side + 2 * FINE, side + 2 * FINE))
        for k, (y, x) in enumerate(first):
            window, flux = np.s_[y : y + side : FINE, x : x + side : FINE], stars.fluxes[k]
            sums[k % 2][window] += weights[k] * flux * left[k]
            sums[2 + k % 2][window] += weights[k] * flux**2
        # Each star samples the pattern at its own places, so the sums are smoothed before they are divided.
        blur = FINE * min(max(self.width / 7, 0.3), 0.2 * self.width) * (1.4 if len(first) < 12 else 1)
        pulls, shares = gaussian(sums, blur)[:, FINE:-FINE, FINE:-FINE].reshape(2, 2, side, side)
        shares = np.maximum(shares, 0.2 * box_mean(shares, (2 * FINE + 1,) * 2) + 1e-30)
        # Only what two halves of the stars agree on passes, so one neighbour's light never does.
        mean, (odd, even) = pulls.sum(axis=0) / shares.sum(axis=0), pulls / shares
        power, noise = (gaussian(v**2, FINE * max(self.width / 2, 1)) for v in (odd + even, odd - even))
        trust = np.clip(1 - 2.5 * noise / np.maximum(power, 1e-60), 0, 1) * np.clip(
            half - radii(half, FINE), 0, 1
        )
        self._detail += np.sqrt(trust) * mean
        return bool(np.vdot(trust * mean, mean) > (0.002 * FINE * np.linalg.norm(self.given.mean)) ** 2)

    def kernel(self) -> Kernel:
        """The PSF as it now stands. Its sum is near 1."""
        given, grid = self.given, self.given.grid
        if self.varies:
            nodes = _NODES[int(np.abs(self._amounts[self._common :]).max() > _FAST)]
            grid = (max(nodes, grid[0]), max(nodes, grid[1])) if grid else (nodes, nodes)
        cells = np.array(grid or (1, 1))
        places = (np.indices(cells.tolist()).reshape(2, -1).T + 0.5) * self.field / cells - 0.5
        members = [local(given, place, self.field) for place in (places if given.grid else places[:1])]
        reach = self._modes.reach
        values = np.array([centred(member.values, reach) for member in members])
        fine = np.array([detailed(member, self.radius) for member in members], np.float32)
        amounts = np.zeros((6, self._common + self._modes.local))
        amounts[0, : self._common] = self._amounts[: self._common]
        amounts[1:, self._common :] = self._amounts[self._common :].reshape(5, -1)
        offsets = np.arange(-FINE * self.radius, FINE * self.radius + 1) / FINE
        linear = (
            fine + self._modes.at(offsets[:, None], offsets, amounts[:1]) + self._detail.astype(np.float32)
        )
        self._clipped, sums = (-linear).clip(0, np.inf).mean(axis=0, keepdims=True), phase_sums(fine)
        fine = np.repeat(linear.clip(0, np.inf), len(places) // len(members), axis=0)
        if self.varies:
            near = slice(*np.searchsorted(offsets, [-self._core, self._core]))
            changes = self._modes.at(offsets[near, None], offsets[near], amounts[1:])
            cores = linear[:, near, near] + np.tensordot(
                self._polynomials(places).astype(np.float32), changes, 1
            )
            fine[:, near, near] = cores.clip(0, np.inf)
            self._clipped[0, near, near] = (fine[:, near, near] - cores).mean(axis=0)
        # How much light the pixels collect depends on where a star falls only as much as in the given PSF.
        # The stars cannot tell, since their fluxes would take up any such change.
        totals, given_totals = (v.sum(axis=(1, 2), keepdims=True) for v in (fine, sums))
        fine = with_phase_sums(fine, sums * totals / given_totals)
        self._star = with_slopes(fine.mean(axis=0))
        offsets = np.arange(-reach, reach + 1.0)
        values = (
            values + np.zeros((len(places), 1, 1)) + self._modes.at(offsets[:, None], offsets, amounts[:1])
        )
        inner = slice(reach - self.radius, reach + self.radius + 1)
        values[:, inner, inner] = fine[:, ::FINE, ::FINE]
        values, fine = (v.reshape(*(grid or ()), *v.shape[1:]) for v in (values.clip(0, np.inf), fine))
        return replace(given, values=values, grid=grid, fine=fine, is_guess=False)

    @cached_property
    def _local_sums(self) -> Array:
        """The light that each local mode adds."""
        y, x = np.indices((2 * self.radius + 1,) * 2) - self.radius
        return np.asarray(self._modes.at(y, x)[self._common :].sum(axis=(1, 2)))

    @cached_property
    def _sparse(self) -> Array:
        """The pixels of a faint star's cut-out that are used."""
        radius = radii(self.radius)
        return np.flatnonzero((radius < self._core) | np.all(np.indices(radius.shape) % 2 == 0, axis=0))

    def _gains(self) -> Array:
        """By what share each common mode makes the PSF brighter."""
        y, x = np.indices((2 * math.ceil(2 * self.width) + 1,) * 2) - math.ceil(2 * self.width)
        psf = sampled(self._star, y, x)[0]
        return np.asarray(np.tensordot(self._modes.at(y, x)[: self._common], psf, 2) / np.vdot(psf, psf))

    def _shifts(self) -> Array:
        """Rows that give how far the amounts move the PSF's core, in thousandths of a pixel, as a mean and
        along each polynomial. The stars' places would take up any such shift, and the astrometry would be off
        by it.
        """
        y, x = np.indices((2 * math.ceil(2 * self.width) + 1,) * 2) - math.ceil(2 * self.width)
        slopes = self._modes.star(y, x)[1:].reshape(2, -1)
        moves = (
            1e3
            * slopes
            @ self._modes.at(y, x).reshape(-1, y.size).T
            / np.sum(slopes**2, axis=1, keepdims=True)
        )
        rows = np.zeros((12, self._groups.size))
        rows[:2, : self._common] = moves[:, : self._common]
        rows[2:, self._common :] = np.kron(np.eye(5), moves[:, self._common :])
        return rows

    def _polynomials(self, places: Array) -> Array:
        """Of mean zero over the field: two linear and three quadratic."""
        y, x = ((2 * places + 1 - self.field) / max(self.field)).T
        tall, wide = (np.array(self.field) / max(self.field)) ** 2 / 3
        return np.column_stack([y, x, y * y - tall, x * x - wide, x * y])

    def _weights(self, stars: Stars) -> tuple[Array, float]:
        """Lower for a star on a lumpy background, and where something is left that no PSF would explain.
        And the usual size of those lumps, over the noise.
        """
        radius, side = radii(self.radius), max(3, round(1.3 * self.width))
        outer = radius > min(2.5 * self.width, 0.6 * self.radius)
        y, x = np.indices(radius.shape) / self.radius - 1
        # A slope is the background's, and what is round may be the PSF's own error.
        shapes = np.array(
            [1 + 0 * y, y, x, radius / self.radius, np.minimum(self.width / np.maximum(radius, 1), 1) ** 2]
        )
        level = stars.residuals - _levels(stars)[:, None, None]
        limit = 3 * median(np.abs(level[:, outer]))[:, None]
        amounts = (np.clip(level[:, outer], -limit, limit) * (stars.weights[:, outer] > 0)) @ np.linalg.pinv(
            shapes[:, outer]
        )
        flat = box_mean((level - np.tensordot(amounts, shapes, 1)) * stars.weights, (side, side))
        lumps = np.maximum(side * median(np.abs(flat[:, outer])) / 0.675, 1)[:, None, None]
        left = (level - np.tensordot(amounts[:, 1:3], shapes[1:3], 1)) * stars.weights
        means = box_mean(left, (side, side))
        room = stars.fluxes[:, None, None] * self._modes.envelope(radii(self.radius)) * stars.weights
        wild = np.maximum(np.abs(means) / (3 * lumps / side + room), np.abs(left) / (4 * lumps + 2 * room))
        return np.asarray(stars.weights / lumps / np.sqrt(1 + box_max(wild, (3, 3)) ** 4)), float(
            np.median(lumps)
        )

    def _equations(
        self, stars: Stars, numbers: Array, phase: Array, weights: Array, unevenness: Array
    ) -> Array:
        """For each of some stars at about one offset, the normal equations of the modes, with the pull as a
        last column. Its background, flux, place and own shape are integrated out.
        """
        y, x = np.indices(weights.shape[1:]) - self.radius - phase.reshape(2, 1, 1)
        if (key := tuple(phase)) not in self._designs:
            v, u = y / self.radius, x / self.radius
            planes = self._modes.at(y, x), np.zeros((3, *y.shape)), [1 + 0 * v, v, u, v * v, u * u, u * v]
            self._designs[key] = np.concatenate(planes, dtype=np.float32).reshape(-1, y.size)
        design, common, count = self._designs[key], self._common, self._common + self._modes.local
        design[count : count + 3] = sampled(self._star, y, x).reshape(3, -1)
        clipped = sampled(self._clipped, y, x)[0]
        is_bright, normal = stars.fluxes > _FAINT * np.sort(stars.fluxes)[-3:][0], []
        choices = (self._sparse, design.take(self._sparse, 1)), (slice(None), design)
        for k in numbers:
            pixels, own_design = choices[int(is_bright[k])]
            rows = np.empty((len(design) + 1, own_design.shape[1]), np.float32)
            np.multiply(own_design, weights[k].ravel()[pixels].astype(np.float32), out=rows[:-1])
            rows[-1] = ((stars.residuals[k] + stars.fluxes[k] * clipped) * weights[k]).ravel()[pixels]
            normal.append(rows @ rows.T)
        whole, fluxes = np.array(normal, float), stars.fluxes[numbers, None]
        kept = np.concatenate([whole[..., :count], whole[..., -1:]], axis=-1)
        block, own = whole[:, common:-1, common:-1].copy(), np.arange(len(design) - common)
        block[:, own, own] += 1e-6 * block[:, own, own] + 1e-30
        block[:, own[: self._modes.local], own[: self._modes.local]] += 1 / (fluxes * _OWN) ** 2
        block[:, own[-6:], own[-6:]] += unevenness[numbers, None] ** -2
        left = kept[:, :count] - whole[:, :count, common:-1] @ np.linalg.solve(block, kept[:, common:-1])
        left[..., :-1] *= fluxes[..., None]
        return np.asarray(left * fluxes[..., None])


def _scatter(normals: Array, pulls: Array) -> Array:
    """The covariance that the amounts gain along each direction in which the stars disagree by more than
    their noise. A lumpy background does that to the wings, however well it is masked.
    """
    if len(normals) < _STARS_TO_SCATTER:
        return np.zeros(normals.shape[1:])
    precisions, directions = np.linalg.eigh(normals.sum(axis=0))
    variances = 1 / (np.abs(precisions) + _STRENGTHS[-1] ** -2)
    best = directions @ (pulls.sum(axis=0) @ directions * variances)
    expected = np.abs(np.sum(normals @ directions * directions, axis=1)) + 1e-3
    squares = np.square((pulls - normals @ best) @ directions) / expected
    excess = np.maximum(np.median(squares, axis=0) / MEDIAN_SQUARE - 1, 0)
    return np.asarray(directions * excess * variances @ directions.T)


def _shared_sky(stars: Stars) -> tuple[float, Array]:
    """The level that the backgrounds of the faintest stars would have, and how much each may differ from it.

    A broad wing looks like background in one cut-out. It shows by rising with the star's flux.
    """
    levels, fluxes = _levels(stars), stars.fluxes
    if fluxes.size < _STARS_FOR[0] or fluxes.max() < 4 * np.quantile(fluxes, 0.25):
        return 0.0, np.full(fluxes.size, math.inf)
    gaps = fluxes[:, None] - fluxes
    far = gaps > 0.25 * np.quantile(fluxes, 0.9)
    left = levels - fluxes * np.median((levels[:, None] - levels)[far] / gaps[far])
    sky, noise = float(np.median(left)), 1 / float(np.median(stars.weights[stars.weights > 0]))
    # On a sky that is not even, bright stars may gather where it is high, as they do in a cluster.
    scatter = 2 * robust_sigma(left) * (1 + (robust_sigma(left) / (0.25 * noise)) ** 2)
    return sky, scatter + 5 * np.abs(left - sky) + 0.03 * noise


def _levels(stars: Stars) -> Array:
    half = stars.residuals.shape[1] // 2
    rim = radii(half) > 0.7 * half
    return np.array(
        [
            median(r[rim & (w > 0)]) if w[rim].any() else 0
            for r, w in zip(stars.residuals, stars.weights, strict=True)
        ]
    )


def _most_probable(normal: Array, held: Array, pull: Array, groups: Array, highest: Array) -> Array:
    """The amounts, with each group at the strength, up to its `highest`, that gives the greatest evidence.

    Their products with the rows of `held` stay near zero.
    """
    normal = normal + held.T @ held

    def system(strengths: Array) -> tuple[Array, Array, Array]:
        used = np.flatnonzero(strengths[groups])
        scale = strengths[groups[used]]
        return used, scale, normal.take(used, 0).take(used, 1) * np.outer(scale, scale) + np.eye(used.size)

    @cache
    def evidence(*each: float) -> float:
        used, scale, matrix = system(strengths := np.array(each))
        # With the pull as a border, the factor's last row is the pull in its standard errors.
        bordered = np.full((used.size + 1,) * 2, 1e300)
        bordered[:-1, :-1], bordered[-1, :-1] = matrix, scale * pull[used]
        try:
            lower = np.linalg.cholesky(bordered)
        except np.linalg.LinAlgError:
            return -math.inf
        rows, gain = held[:, used] * scale, lower[-1, :-1] @ lower[-1, :-1] / 2
        # Holding them is part of the prior, and costs no evidence.
        refund = np.linalg.slogdet(np.eye(len(held)) + rows @ rows.T)[1] / 2
        return float(refund + gain - np.log(np.diag(lower)[:-1]).sum() - np.dot(_LOG_ODDS, strengths > 0))

    strengths, amounts = np.zeros(len(_LOG_ODDS)), np.zeros(groups.size)
    best = evidence(*strengths)
    for group in np.argsort(_LOG_ODDS, kind="stable").tolist() * 2:
        for strength in [strength for strength in _STRENGTHS if strength <= highest[group]]:
            trial = np.where(np.arange(len(_LOG_ODDS)) == group, strength, strengths)
            if (found := evidence(*trial)) > best:
                strengths, best = trial, found
    used, scale, matrix = system(strengths)
    amounts[used] = scale * np.linalg.solve(matrix, scale * pull[used])
    return amounts
