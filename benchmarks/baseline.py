"""The strong baseline: Richardson-Lucy with everything known, stopped by looking at the truth."""

import numpy as np
from scipy import fft

from benchmarks.scenes import Problem
from benchmarks.suite import Case


def best_richardson_lucy(problem: Problem | Case, most: int = 1000) -> tuple[float, int]:
    """The lowest error and its iteration, with free edges, the true sky and the true read noise."""
    size, frame = problem.psf.shape, problem.data.shape
    shape = [fft.next_fast_len(n + p - 1, real=True) for n, p in zip(frame, size, strict=True)]
    inner = tuple(slice(p // 2, p // 2 + n) for n, p in zip(frame, size, strict=True))
    psf = np.zeros(shape)
    psf[tuple(map(slice, size))] = problem.psf
    transfer = fft.rfftn(np.roll(psf, [-(p // 2) for p in size], range(len(size))))
    offset = problem.sky + problem.read_noise**2
    counts = np.maximum(problem.data + problem.read_noise**2, 0)
    ratio = np.zeros(shape)
    ratio[inner] = 1
    sensitivity = np.maximum(fft.irfftn(fft.rfftn(ratio) * transfer.conj(), shape), 1e-9)
    x = np.full(shape, max(counts.mean() - offset, 1e-3))
    best = (np.inf, 0)
    for iteration in range(1, most + 1):
        ratio[inner] = counts / np.maximum(fft.irfftn(fft.rfftn(x) * transfer, shape)[inner] + offset, 1e-9)
        x *= np.maximum(fft.irfftn(fft.rfftn(ratio) * transfer.conj(), shape), 0) / sensitivity
        best = min(best, (problem.error(x[inner] + problem.sky), iteration))
        if iteration > 3 * best[1] + 50:
            break
    return best
