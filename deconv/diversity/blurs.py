"""The blur of each frame of one stack: by modes alone, or with the joint solve after them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from deconv.arrays import Array, Mask
from deconv.diversity.filters import frequencies
from deconv.diversity.frames.alignment import fine_shift
from deconv.diversity.frames.cutouts import choose_cutouts, cutout_shape
from deconv.diversity.frames.stack import Stack
from deconv.diversity.instrument import Instrument
from deconv.diversity.joint.pose import JointProblem, pose
from deconv.diversity.joint.rescue import rescue
from deconv.diversity.joint.solve import solver_name
from deconv.diversity.modal.fallback import Fallback, fallback, settle
from deconv.diversity.modal.marginal import Evidence
from deconv.diversity.modal.polish import LEAST_TILT, Polished, polish
from deconv.diversity.modal.search import SCHEDULE, ModalFit, WavefrontSearch
from deconv.diversity.modal.start import Hints, best_fit, make_search
from deconv.diversity.modal.strengths import variances
from deconv.diversity.modes import PhasePrior
from deconv.diversity.options import JointOptions, SearchOptions
from deconv.model.fft import FFT
from deconv.restore.types import Choice, Progress
from deconv.solvers.driver import Record, Solution

_LOOSE = 2.0
"""The weight of the prior where nothing fixes the blur that all frames share. No halo is taken there."""


@dataclass(frozen=True)
class Blurs:
    """What was found for T frames in K channels, in the stack's units and apart from its shifts."""

    search: WavefrontSearch
    psfs: Array
    """With the origin at index 0. The sum of each is its image's flux over the stack's estimate of it."""
    phases: Array
    """On the lit samples of `prior`."""
    prior: PhasePrior
    offsets: Array
    misfits: Array
    solution: Solution
    choices: dict[str, Choice]
    least_misfits: Array | float = np.inf
    """Those of the best fit, if the fallback has taken its place."""
    softness: float = 0.0
    """The share by which the true contrast could be higher."""


@dataclass(frozen=True)
class BlurFinder:
    """One stack, and how to treat it."""

    stack: Stack
    instrument: Instrument
    options: SearchOptions
    joint: JointOptions
    fft: FFT
    truth: Array | None = None
    """In the stack's units, without the sky."""
    progress: Progress | None = None

    def search(self) -> WavefrontSearch:
        """On the cut-outs with the most detail."""
        cutouts = choose_cutouts(self.stack, self.instrument.sampling, divide=not self._joint_runs)
        observe = self._observer("fitting modes")
        return make_search(cutouts, self.stack, self.instrument, self.options, self.fft, observe)

    def find(self, hints: Hints | None = None, anchor: Array | None = None) -> Blurs:
        """The object will lie on the image `anchor`, or else at its mean place in the first channel."""
        search, options = self.search(), self.options
        if hints and hints.borrowed:
            return self._borrowed(search, search.adopt(hints.own))
        if options.from_zero:
            problem, phase_variance = self.from_zero(search)
            return self._jointly(problem, self._choices(search, phase_variance, Choice("zero", "settings")))
        # With neither diversity nor empty sky, many wavefronts fit alike, and restarts only find others.
        loose = not (self.instrument.is_diverse or self.stack.dark)
        search, fit, tried = best_fit(search, min(options.restarts, 1) if loose else options.restarts, hints)
        start = Choice("zernike", f"{len(search.modes.lit)} modes, {tried} restart{'s' * (tried != 1)}")
        wary = Fallback(self._weight)
        if options.weight is None and not self.stack.dark:
            wary = fallback(search, fit, patched=hints is not None)
        jointly = self._joint_runs
        stop = None if jointly else self.joint.stop
        error = None if jointly or self.truth is None else partial(self._modal_error, search)
        least = search.misfits(fit.x) if wary.fit else np.inf
        if wary.search and wary.fit:
            polished = settle(wary.search, wary.fit, stop, error)
        else:
            polished = polish(search, fit, wary.weight * (_LOOSE if loose else 1), stop, error)
        if loose:
            polished = replace(polished, halo=replace(polished.halo, levels=np.zeros(1)))
        fit = ModalFit(polished.solution.x, search.phase_variance_of(polished.solution.x))
        choices = self._choices(search, fit.phase_variance, start)
        if wary.weight > self._weight:
            choices["phase weight"] = Choice(
                wary.weight, "raised, since the frames hold more than the model explains"
            )
        if not jointly:
            return replace(self._by_modes(search, polished, anchor, choices), least_misfits=least)
        # Wavefronts that are stuck are rough, and must not loosen the prior that is to free them.
        stiffness = wary.weight / np.minimum(
            variances(search.modes, polished.strengths), max(fit.phase_variance, LEAST_TILT)
        )

        def posed(fit: ModalFit, sound: Mask) -> JointProblem:
            offcentre = self._offcentre(search, fit.x, polished.evidence, anchor)
            return pose(self.stack, search, fit, stiffness, offcentre, self.joint, sound)

        return self._jointly(rescue(search, fit, posed, options.restarts if self.stack.dark else 0), choices)

    def from_zero(self, search: WavefrontSearch) -> tuple[JointProblem, float]:
        """The problem from flat wavefronts, and the strength of the turbulence, which modes measure."""
        flat = search.flat(np.random.default_rng(0))
        phase_variance = search.given_variance or search.freed().climb(flat, SCHEDULE[:5]).phase_variance
        fit, stiffness = (
            ModalFit(np.zeros_like(flat.x), phase_variance),
            np.array([self._weight / phase_variance]),
        )
        return pose(self.stack, search, fit, stiffness, self.stack.drift, self.joint), phase_variance

    @property
    def _joint_runs(self) -> bool:
        """Only empty sky makes the joint solve better than the modes: without, it would invent contrast."""
        return self.stack.dark or self.joint.asked_for

    @property
    def _weight(self) -> float:
        return 1.0 if self.options.weight is None else self.options.weight

    def _observer(self, stage: str) -> Callable[[Record], None] | None:
        return self.progress and partial(self.progress, stage)

    def _by_modes(
        self, search: WavefrontSearch, polished: Polished, anchor: Array | None, choices: dict[str, Choice]
    ) -> Blurs:
        imager, x = search.modes.imager, polished.solution.x.copy()
        offcentre = self._offcentre(search, x, polished.evidence, anchor)
        x[:, : search.trims] -= np.tile([0, *offcentre], search.channels)
        otfs = self.fft.forward(search.psfs(x))
        otfs *= polished.halo(frequencies(imager.shape) * imager.sampling)
        share, most = polished.halo.share, max(polished.largest_halo.share, polished.halo.share)
        choices["halo"] = Choice(share, f"of the light, from the aberrations' spectrum; {most:.2g} would fit")
        choices["solver"] = Choice("lbfgs", "default, on the modes")
        psfs = np.maximum(self.fft.inverse(otfs, imager.shape), 0)
        blurs = self._of_modes(search, x, psfs, polished.solution, choices)
        return replace(blurs, softness=(1 - share) / max(1 - most, 1e-3) - 1)

    def _borrowed(self, search: WavefrontSearch, fit: ModalFit) -> Blurs:
        solution = Solution(fit.x, [], True, "borrowed")
        return self._of_modes(search, fit.x, search.psfs(fit.x), solution, {})

    def _of_modes(
        self, search: WavefrontSearch, x: Array, psfs: Array, solution: Solution, choices: dict[str, Choice]
    ) -> Blurs:
        modes, stack = search.modes, self.stack
        phases = x[:, search.trims :] @ modes.lit + x[:, 1:3] @ modes.imager.ramps
        offsets = np.zeros_like(stack.fluxes)
        if self.joint.offsets and not (stack.fluxes_known or stack.dark):
            common = (stack.weight > 0).all(axis=(0, 1))
            means = stack.signal.mean(axis=(2, 3), where=common | ~common.any(), dtype=float)
            gains = psfs.sum(axis=(2, 3))
            offsets = means - gains * means[0, 0] / gains[0, 0]
        misfits = search.spectra.misfits(search.spectra.of(psfs), marginal=False)
        return Blurs(search, psfs, phases, modes.prior, offsets, misfits, solution, choices)

    def _jointly(self, problem: JointProblem, choices: dict[str, Choice]) -> Blurs:
        options, objective = self.joint, problem.joint.objective
        error = None if self.truth is None else partial(self._joint_error, problem)
        solution = problem.joint.solve(
            options.solver, options.stop, options.by_data, error, self._observer("solving jointly")
        )
        unknowns, source = (
            objective.split(solution.x),
            "default" if options.solver.name == "auto" else "settings",
        )
        choices["joint alpha"] = Choice(
            objective.priors.alpha / self.stack.unit**2, "identity prior of the joint solve"
        )
        choices["solver"] = Choice(solver_name(options.solver), source)
        return Blurs(
            problem.search,
            problem.expected_psfs(solution.x),
            objective.turbulence.on_pupil(unknowns.phases),
            objective.turbulence,
            objective.trims(unknowns)[..., 3],
            problem.misfits(solution.x),
            solution,
            choices,
        )

    def _offcentre(
        self, search: WavefrontSearch, x: Array, evidence: Evidence, anchor: Array | None
    ) -> Array:
        """The shift that the frames share. Only the object's place can take it."""
        imager = search.modes.imager
        if anchor is not None:
            region, found = search.spectra.cutouts.regions[0], self._objects(search, evidence, x)[0]
            return -fine_shift(found, anchor[region], imager.sampling)
        weight = imager.amplitude.ravel()[imager.lit]
        plane = np.vstack([imager.ramps, np.ones_like(weight)]) * weight
        phase = x[:, search.trims :].mean(axis=0) @ search.modes.lit
        return np.asarray(np.linalg.lstsq(plane.T, phase * weight)[0][:2] + self.stack.drift)

    def _objects(self, search: WavefrontSearch, evidence: Evidence, x: Array) -> Array:
        """Wiener's estimate of each cut-out."""
        spectra, psfs, (ny, nx) = search.spectra, search.psfs(x), search.spectra.cutouts.shape
        precision, objects = spectra.sure_precision(evidence, spectra.of(psfs)), []
        for completion in spectra.completions:
            spectrum = completion.solve(spectra.wiener(completion, psfs, evidence.variance, precision), 0)
            level = completion.levels()[:, 0].mean()
            objects.append(self.fft.inverse(spectrum, completion.shape)[:ny, :nx] + level)
        return np.array(objects)

    def _modal_error(self, search: WavefrontSearch, evidence: Evidence, x: Array) -> float:
        return self._error(search, self._objects(search, evidence, x))

    def _joint_error(self, problem: JointProblem, x: Array) -> float:
        objective, (ny, nx) = problem.joint.objective, problem.search.spectra.cutouts.shape
        unknowns = objective.split(x)
        fluxes = self.stack.fluxes * np.exp(objective.trims(unknowns)[..., 0])
        scale = objective.priors.unit * fluxes[:, 0].mean()
        return self._error(problem.search, unknowns.objects[:, :ny, :nx] * scale)

    def _error(self, search: WavefrontSearch, objects: Array) -> float:
        """|object - truth| / |truth| over the cut-outs."""
        assert self.truth is not None
        wanted = np.array([self.truth[region] for region in search.spectra.cutouts.regions])
        return float(np.sqrt(np.nansum((objects - wanted) ** 2) / (np.nansum(wanted**2) or 1.0)))

    def _choices(self, search: WavefrontSearch, phase_variance: float, start: Choice) -> dict[str, Choice]:
        options, cutouts = self.options, search.spectra.cutouts
        regions = "; ".join(", ".join(f"{s.start}:{s.stop}" for s in region) for region in cutouts.regions)
        shape = self.stack.signal.shape[2:]
        whole = cutout_shape(shape, self.instrument.sampling) == shape
        source = "settings" if options.given_outer_scale else "assumed"
        return {
            "patches": Choice("the whole field", "size") if whole else Choice(regions, "the most detail"),
            "start": start,
            "D/r0": Choice(phase_variance**0.6, "settings" if options.phase_variance else "the fitted modes"),
            "outer scale": Choice(options.outer_scale, f"{source}, diameters"),
            "phase weight": Choice(self._weight, "default" if options.weight is None else "settings"),
        }
