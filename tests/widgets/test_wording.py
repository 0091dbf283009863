import numpy as np

from napari_epp import deblur, psf
from napari_epp.widgets.record import Piece
from napari_epp.widgets.wording import details, verdict

IMAGE = np.random.default_rng(0).poisson(50, (32, 32))
OPTICS = psf.Microscope(na=1.4, emission=520, immersion=1.515)


def status_at(pixel_size):
    result = deblur(IMAGE, OPTICS, spacing=(pixel_size,) * 2, iterations=1)
    pieces = [Piece(name, result, result.recipe) for name in "ab"]
    return " ".join(result.notices), f"{verdict(pieces)}\n{details(pieces)}"


def test_the_line_on_sampling_replaces_the_notice_of_undersampling():
    notices, text = status_at(0.2)
    assert "undersampled" in notices
    assert text.startswith("Good")
    assert "Sampling: coarse" in text
    assert "undersampled" not in text


def test_a_psf_narrower_than_a_pixel_leads_and_is_said_once():
    text = status_at(6.5)[1]
    assert text.startswith("Check: The PSF is narrower than a pixel")
    assert text.count("narrower than a pixel") == 1
