"""The parts of a frame that hold no light from the scene, found once and applied to any region of it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array, Mask, Region, Shape, extent
from deconv.restore.estimation.fills import MARGIN, Fill, find_fills
from deconv.restore.estimation.lines import STRETCH, dead_lines, odd_stretches
from deconv.restore.estimation.overscan import NARROW, dark_strips, is_unlit
from deconv.restore.estimation.patch import Patch, read_patch
from deconv.restore.estimation.sharpness import REACH, core_shoulder, edge_share
from deconv.restore.estimation.sites import Sites, find_sites
from deconv.restore.regions import overlap, widened, within
from deconv.restore.types import Choice, Observation

_BLOCK = 1 << 21
"""Pixels read at a time."""
_PROFILE = 128
"""Pixels of each row and column that are kept to find its level."""
_SITES = 160
"""Pixels each side of the middle that are searched for a pattern of two by two."""
_LISTED = 6


@dataclass(frozen=True)
class BadPixels:
    """What is left out. Regions of two axes hold for every plane of a volume."""

    fills: tuple[Fill, ...] = ()
    overscan: tuple[Choice, ...] = ()
    """Regions, each with what showed it."""
    dead: tuple[Region, ...] = ()
    blots: tuple[tuple[Region, Mask], ...] = ()
    """Dark patches with edges too sharp for the PSF."""
    sites: Sites | None = None

    def read(self, observation: Observation, region: Region) -> Patch:
        """A region, with NaN for all that is left out."""
        patch = self._masked(observation, region)
        if self.sites:
            self.sites.even_out(patch.data, region)
        return patch

    def _masked(self, observation: Observation, region: Region) -> Patch:
        if not (self.fills or self.overscan or self.dead or self.blots):
            return read_patch(observation, region)
        outer = widened(region, MARGIN if self.fills else 0, observation.data.shape)
        patch, inner = read_patch(observation, outer), within(region, outer)
        unlit, out = np.zeros((2, *extent(region)), bool)
        for fill in self.fills:
            spoilt, area = fill.find(patch.data)
            out |= spoilt[inner]
            unlit |= area[inner]
        for mask, boxes in ((unlit, [strip.value for strip in self.overscan]), (out, self.dead)):
            for box in boxes:
                if shared := overlap(box, region[-2:]):
                    mask[(..., *within(shared, region[-2:]))] = True
        for box, blot in self.blots:
            if shared := overlap(box, region):
                out[within(shared, region)] |= blot[within(shared, box)]
        data = np.ascontiguousarray(patch.data[inner])
        out = (out | unlit) & ~np.isnan(data)
        data[out] = np.nan
        variance = None if patch.variance is None else patch.variance[inner]
        return Patch(data, variance, patch.finite[inner], region, unlit, int(np.count_nonzero(out)))

    def describe(self) -> str:
        """For the summary."""
        said = [
            f"borders or lines filled with {f'{fill.value:g}' if fill.value else 'zeros'}"
            for fill in self.fills
        ]
        for strip in self.overscan:
            rows, columns = strip.value
            name, span = ("rows", rows) if _is_row(strip.value) else ("columns", columns)
            said.append(f"overscan in {name} {span.start} to {span.stop - 1}, by {strip.source}")
        for name, axis in (("rows", 0), ("columns", 1)):
            places = sorted({box[axis].start for box in self.dead if _is_row(box) == (axis == 0)})
            more = f" and {len(places) - _LISTED} more" if len(places) > _LISTED else ""
            said += [f"dead or hot {name} {', '.join(map(str, places[:_LISTED]))}{more}"] if places else []
        if self.blots:
            said.append(f"{len(self.blots)} dark patch{'es' * (len(self.blots) > 1)} with sharp edges")
        return "; ".join(said)


def find_bad_pixels(observation: Observation) -> BadPixels:
    """Look over the whole frame, a block at a time."""
    shape, psf = observation.data.shape, observation.psf.mean
    bad_pixels = BadPixels(find_fills(read_patch(observation, block).data for block in _blocks(shape)))
    named = [strip for strip in observation.overscan if _is_unlit(observation, bad_pixels, strip.value, True)]
    bad_pixels = replace(bad_pixels, overscan=tuple(named))
    if len(shape) == 2:
        middle = tuple(slice(max(n // 4 * 2 - _SITES, 0), min(n // 4 * 2 + _SITES, n)) for n in shape)
        bad_pixels = replace(bad_pixels, sites=find_sites(bad_pixels.read(observation, middle).data))
    profiles, odd = _scan_lines(observation, bad_pixels)
    strips, dead = [], []
    for axis, order in enumerate((1, -1)):
        length, shares = shape[-1 - axis], (edge_share(psf, axis - 2), edge_share(psf, axis - 2, 2))
        for span in dark_strips(profiles[axis], shares):
            box = (span, slice(0, length))[::order]
            if _is_unlit(observation, bad_pixels, box, False):
                strips.append(Choice(box, "the pixels"))
            elif span.stop - span.start <= NARROW:
                dead.append(box)
        dead += [box[::order] for box in dead_lines(odd[axis], length)]
    dead = [box for box in dead if not any(overlap(box, strip.value) == box for strip in strips)]
    return replace(bad_pixels, overscan=(*named, *strips), dead=tuple(dead))


def _is_row(box: Region) -> bool:
    rows, columns = extent(box)
    return rows < columns


def _blocks(shape: Shape) -> Iterator[Region]:
    depth = [min(n, 32) for n in shape[:-2]]
    steps = (*depth, max(32, _BLOCK // (math.prod(depth) * shape[-1])), shape[-1])
    for corner in itertools.product(*(range(0, n, step) for n, step in zip(shape, steps, strict=True))):
        yield widened(tuple(slice(c, c + step) for c, step in zip(corner, steps, strict=True)), 4, shape)


def _detector(observation: Observation, bad_pixels: BadPixels, box: Region) -> Array:
    """A region of the frame; of a volume, the mean of three planes, which all share the detector's faults."""
    if len(observation.data.shape) == 2:
        return bad_pixels.read(observation, box).data
    depth = observation.data.shape[0]
    planes = [slice(z, z + 1) for z in sorted({depth // 4, depth // 2, 3 * depth // 4})]
    return np.asarray(np.mean([bad_pixels.read(observation, (z, *box)).data[0] for z in planes], axis=0))


def _scan_lines(observation: Observation, bad_pixels: BadPixels) -> tuple[list[Array], list[Mask]]:
    """For the rows and for the columns: a sample of each one's pixels, and its odd stretches."""
    ny, nx = observation.data.shape[-2:]
    shoulders = [core_shoulder(observation.psf.mean, axis) for axis in (-2, -1)]
    step = max(1, _BLOCK // (nx * STRETCH)) * STRETCH
    rows, columns, odd_rows, odd_columns = [], [], [], []
    for top in range(0, ny, step):
        # A last strip that is shorter than a stretch borrows from the one before.
        own = slice(top, min(top + step, ny))
        start = max(min(top, ny - STRETCH), 0)
        outer = widened((slice(start, own.stop),), REACH, (ny,))[0]
        strip = _detector(observation, bad_pixels, (outer, slice(0, nx)))
        kept = within((own,), (outer,))[0]
        rows.append(strip[kept, :: max(1, nx // _PROFILE)].copy())
        columns.append(strip[kept][:: max(1, ny // _PROFILE)].T.copy())
        odd_rows.append(odd_stretches(strip, shoulders[0])[kept])
        odd_columns.append(odd_stretches(strip[start - outer.start : kept.stop].T, shoulders[1]))
    return [np.vstack(rows), np.hstack(columns)], [np.vstack(odd_rows), np.hstack(odd_columns)]


def _is_unlit(observation: Observation, bad_pixels: BadPixels, box: Region, named: bool) -> bool:
    axis = 0 if _is_row(box) else 1
    margins = (16, 0) if axis == 0 else (0, 16)
    outer = widened(box, margins, observation.data.shape[-2:])
    pixels = np.moveaxis(_detector(observation, bad_pixels, outer), axis, 0)
    inside = within(box, outer)[axis]
    return is_unlit(pixels[inside], np.delete(pixels, inside, axis=0), named)
