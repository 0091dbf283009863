from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pupils import middle, plane_waves
from scipy import signal

from napari_epp import psf
from napari_epp.calibration import fit_bead
from napari_epp.common import finish

OPTICS = psf.Microscope(na=1.2, emission=520, immersion=1.33)
SPACING = (0.3, 0.1, 0.1)
TRUTH = {"dimming": 0.6, "spherical": -0.5, "coma": (0.25, -0.1), "astigmatism": (0.0, 0.3)}


@pytest.fixture(scope="module")
def bead():
    """0.3 µm across, off centre, with noise and a background."""
    point = plane_waves((57, 35, 35), (0.1, 0.1), 0.52, 1.2, 1.33, size=128, **TRUTH)
    sphere = np.linalg.norm(np.indices((15,) * 3) - 7, axis=0) <= 7.5
    sphere = sphere.reshape(3, 5, 3, 5, 3, 5).sum(axis=(1, 3, 5))
    light = signal.fftconvolve(point, sphere, "valid")[::3, 3:, :-2]
    return np.random.default_rng(0).poisson(3000 * light / light.max()) + 100


def test_a_bead_gives_its_aberrations_and_a_psf_without_its_diameter(bead):
    fitted = finish(fit_bead(bead, OPTICS, spacing=SPACING, diameter=0.3))
    assert fitted.spherical[0] == pytest.approx(-0.5, abs=0.08)
    assert_allclose(
        [fitted.coma, fitted.astigmatism], [TRUTH["coma"], TRUTH["astigmatism"]], atol=0.05
    )
    truth = replace(OPTICS, **TRUTH, registered_at=520)
    ours, true = (middle(optics.array(SPACING), (9, 15, 15)) for optics in (fitted, truth))
    assert_allclose(ours, true, atol=0.06)


def test_a_distilled_bead_will_do(bead):
    fitted = finish(fit_bead(psf.measured(bead), OPTICS, spacing=SPACING, diameter=0.3))
    assert fitted.spherical[0] == pytest.approx(-0.5, abs=0.12)


def test_what_cannot_be_fitted_says_why(bead):
    for pixels, change, message in (
        (bead[9], {}, "z-stack"),
        (bead, {"diameter": 100}, "diameter is 100.*µm"),
        (np.random.default_rng(0).random((7, 16, 16)), {}, "explain only"),
    ):
        with pytest.raises(ValueError, match=message):
            finish(fit_bead(pixels, OPTICS, spacing=SPACING, **change))
