"""How near a blind restoration is to the truth. A shift of the object against all PSFs cannot be known."""

import numpy as np
import scipy.fft


def best_shift(image, reference):
    """The (dy, dx) that moves an image onto a reference, by Newton's method on their correlation."""
    cross = scipy.fft.fft2(reference) * scipy.fft.fft2(image).conj()
    peak = np.unravel_index(scipy.fft.ifft2(cross).real.argmax(), cross.shape)
    shift = (np.array(peak) + np.array(cross.shape) // 2) % cross.shape - np.array(cross.shape) // 2
    waves = _wavenumbers(cross.shape).reshape(2, -1)
    for _ in range(4):
        turned = cross.ravel() * np.exp(1j * shift @ waves)
        shift = shift - np.clip(
            np.linalg.solve((waves * turned.real) @ waves.T, waves @ turned.imag), -0.5, 0.5
        )
    return shift


def shifted(image, shift):
    """An image moved by any fraction of a pixel."""
    turn = np.exp(-1j * np.tensordot(shift, _wavenumbers(image.shape), 1))
    return scipy.fft.ifft2(scipy.fft.fft2(image) * turn).real


def aligned_error(image, reference):
    """|image - reference| / |reference| once the image is moved onto the reference."""
    return np.linalg.norm(shifted(image, best_shift(image, reference)) - reference) / np.linalg.norm(
        reference
    )


def scene_figures(image, truth, rim=12):
    """The contrast over the truth's, and the error of the mean-subtracted scene, away from the edges."""
    window, inner = np.outer(*map(np.hanning, truth.shape)), np.s_[rim:-rim, rim:-rim]
    image, truth = image - image.mean(dtype=float), truth - truth.mean(dtype=float)
    image = shifted(image, best_shift(image * window, truth * window))[inner]
    return image.std() / truth[inner].std(), (image - truth[inner]).std() / truth[inner].std()


def strip_errors(image, truth, strips=8, rim=12):
    """The error of the mean-subtracted scene in each upright strip, edge to edge and with no alignment."""
    parts = (np.array_split(a[rim:-rim], strips, axis=1) for a in (image, truth))
    return np.array([(found - true).std() / true.std() for found, true in zip(*parts, strict=True)])


def binary_figures(image, radius=3):
    """The flux ratio and the separation of the two brightest sources, from boxes about their peaks."""
    image, stars = image.copy(), []
    for _ in range(2):
        peak = np.unravel_index(image.argmax(), image.shape)
        box = tuple(slice(p - radius, p + radius + 1) for p in peak)
        flux = image[box].sum()
        stars.append((flux, (np.mgrid[box] * image[box]).sum(axis=(1, 2)) / flux))
        image[box] = 0
    (faint, here), (bright, there) = sorted(stars, key=lambda star: star[0])
    return faint / bright, np.linalg.norm(here - there)


def _wavenumbers(shape):
    return 2 * np.pi * np.array(np.meshgrid(*map(scipy.fft.fftfreq, shape), indexing="ij"))
