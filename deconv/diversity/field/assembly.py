"""One result from those of the pieces."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from deconv.arrays import Array, Mask, Region, Shape
from deconv.diversity import diagnostics
from deconv.diversity.field.layout import Blend
from deconv.diversity.frames.spool import Spool
from deconv.diversity.instrument import Instrument
from deconv.diversity.pieces import Restored
from deconv.diversity.result import BlindResult, PatchWavefronts
from deconv.restore.types import Choice


class FieldAssembly:
    """Takes the pieces as they end, and keeps of each only what the result needs."""

    def __init__(self, shape: Shape, regions: list[Region], frames: int, scratch: Path | None) -> None:
        """The first region gives the PSFs and the phases."""
        self.regions, self.frames, self._scratch = regions, frames, scratch
        self.blend, self._residual = Blend(shape), Blend(shape)
        self._misfits, self._discounted = np.full((2, len(regions), frames), np.nan)
        self._poor, self._unused = np.zeros((2, len(regions), frames), bool)
        self._terms: dict[int, Array] = {}
        self._series: dict[str, Spool] = {}
        self._first: Restored | None = None
        self._softness: list[float] = []
        self._stopped: dict[str, str] = {}
        self.ffts = 0

    def add(self, index: int, frames: Array, piece: Restored, borrowed: bool) -> None:
        """The result for one region of these frames."""
        region, found, final = self.regions[index], piece.wavefronts, piece.final
        self.blend.add(region, final.image, float(piece.used.sum()))
        self._poor[index, frames], self._unused[index, frames] = piece.poor, ~piece.used
        self._terms.setdefault(index, np.zeros((self.frames, found.zernike.shape[1])))[frames] = found.zernike
        self.ffts += piece.ffts
        if not borrowed:
            self._misfits[index, frames] = found.misfits
            self._discounted[index, frames] = piece.discounted_misfits
            self._softness.append(piece.softness)
        if not piece.converged:
            self._stopped["the solve for the wavefronts"] = piece.reason
        if not final.converged:
            self._stopped["the restoration of the object"] = final.reason
        if frames[0] == 0 and final.residual is not None:
            self._residual.add(region, final.residual)
        if index == 0:
            self._first = self._first or piece
            for name in ("psfs", "phases", "fluxes"):
                values = getattr(found, name)
                if name not in self._series:
                    self._series[name] = Spool((self.frames, *values.shape[1:]), values.dtype, self._scratch)
                self._series[name][frames] = _fitted(values, self._series[name].array.shape[1:])

    def result(
        self, instrument: Instrument, finite: Mask, choices: dict[str, Choice], warnings: list[str]
    ) -> BlindResult:
        """`choices` and `warnings` are those that came before the pieces."""
        first, count = self._first, len(self.regions)
        assert first is not None
        misfits, poor = np.nan_to_num(self._misfits).max(axis=0), np.asarray(self._poor.any(axis=0))
        faulty = self._poor if poor.any() else diagnostics.only_fair(self._discounted)
        grade = "poor" if poor.any() else "fair" if faulty.any() else "good"
        where = f" in {faulty.any(axis=1).sum()} of {count} patches" if count > 1 else ""
        warnings = [
            *warnings,
            *diagnostics.ambiguities(instrument, first.reach, float(np.median(self._softness))),
            *diagnostics.complaints(
                misfits, grade == "fair", poor, ~np.asarray(self._unused.any(axis=0)), where
            ),
            *(f"{what} did not converge: it reached stop.{why}" for what, why in self._stopped.items()),
        ]
        if empty := int(np.isnan(self._misfits).any(axis=1).sum()):
            warnings.append(
                f"{empty} of {count} patches show too little, and take the nearest one's wavefronts"
            )
        choices = {
            **choices,
            **first.choices,
            **({"patches": choices["patches"]} if "patches" in choices else {}),
            "fit": Choice(grade, f"at most {misfits.max():.1%} unexplained"),
            **{name: first.final.choices[name] for name in ("prior", "alpha")},
        }
        dtype = first.final.image.dtype
        residual = self._residual.image().astype(dtype)
        patches = [PatchWavefronts(r, self._terms[i], self._misfits[i]) for i, r in enumerate(self.regions)]
        return BlindResult(
            np.where(finite, self.blend.image(), np.nan).astype(dtype),
            first.history,
            not (self._stopped or poor.any()),
            "poor fit" if poor.any() else (*self._stopped.values(), first.reason)[0],
            choices,
            first.final.trials,
            warnings,
            residual,
            np.isnan(residual),
            self.ffts,
            psfs=self._series["psfs"].array,
            phases=self._series["phases"].array,
            fluxes=self._series["fluxes"].array,
            pupil=first.wavefronts.pupil,
            zernike=self._terms[0],
            misfits=misfits,
            patches=patches if count > 1 else [],
        )


def _fitted(values: Array, shape: Shape) -> Array:
    """A group's phases on the first group's grid, in case only one of the two needed a margin."""
    if values.shape[1:] == shape:
        return values
    return np.asarray(ndimage.zoom(values, (1, *np.divide(shape, values.shape[1:])), order=1))
