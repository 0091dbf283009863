"""PSFs by plain Fourier optics, which share no code or method with the product's."""

import numpy as np
from scipy import fft


def plane_waves(
    shape, spacing, wavelength, na, immersion, *, sample=None, depth=0.0, focus=0.0, dimming=0.0,
    spherical=0.0, coma=(0, 0), astigmatism=(0, 0), fine=1, size=128, vortex=False, drift=0.0,
):  # fmt: skip
    """Unpolarised light, with lengths in µm, `spacing` as (z, xy) and aberrations in radians.

    Each pixel is the mean of `fine` × `fine` points. Every plane holds the same light, and lies
    `drift` µm further along y than the last. A `vortex` goes with circular polarisation.
    """
    sample = sample or immersion
    sy, sx = np.meshgrid(*[fft.fftfreq(size, spacing[1] / fine) * wavelength] * 2, indexing="ij")
    sine, phi = np.hypot(sy, sx), np.arctan2(sy, sx)
    rho, sine = sine / na, np.minimum(sine, na)
    cos1, cos2 = np.sqrt(1 - (sine / immersion) ** 2), np.emath.sqrt(1 - (sine / sample) ** 2)
    ts = 2 * immersion * cos1 / (immersion * cos1 + sample * cos2)
    tp = 2 * immersion * cos1 / (sample * cos1 + immersion * cos2)
    s = np.array([-np.sin(phi), np.cos(phi), 0 * phi])
    p = np.array([cos2 * np.cos(phi), cos2 * np.sin(phi), -sine / sample])
    fields = np.concatenate(
        [tp * p * np.cos(phi - a) - ts * s * np.sin(phi - a) for a in (0, np.pi / 2)]
    )
    if vortex:
        fields = (fields[:3] + 1j * fields[3:]) * np.exp(1j * phi)
    phase = (
        spherical * 5**0.5 * (6 * rho**4 - 6 * rho**2)
        + 8**0.5 * (3 * rho**3 - 2 * rho) * (coma[0] * np.sin(phi) + coma[1] * np.cos(phi))
        + 6**0.5 * rho**2 * (astigmatism[0] * np.cos(2 * phi) + astigmatism[1] * np.sin(2 * phi))
        + 2 * np.pi / wavelength * depth * (sample * cos2 - immersion * cos1)
    )
    rim = np.clip((1 - rho) * na / sx[0, 1] + 0.5, 0, 1)
    pupil = (fields * rim * np.exp(1j * phase - dimming * rho**2) / np.sqrt(cos1)).astype("c8")
    rows, columns = ((np.arange(n * fine) - n * fine // 2) % size for n in shape[1:])
    planes = []
    for z in (np.arange(shape[0]) - shape[0] // 2) * spacing[0] + focus:
        wave = pupil * np.exp(-2j * np.pi / wavelength * immersion * cos1 * z).astype("c8")
        wave *= np.exp(-2j * np.pi * sy / wavelength * drift * (z - focus) / spacing[0])
        light = np.sum(np.abs(fft.ifft2(wave)) ** 2, axis=0)[np.ix_(rows, columns)]
        planes.append(light.reshape(shape[1], fine, shape[2], fine).mean(axis=(1, 3)))
    return np.array(planes, float)


def middle(kernel, shape):
    """Its central part, with a peak of 1."""
    part = kernel[
        tuple(
            slice(m // 2 - n // 2, m // 2 + n // 2 + 1)
            for m, n in zip(kernel.shape, shape, strict=True)
        )
    ]
    return part / part.max()
