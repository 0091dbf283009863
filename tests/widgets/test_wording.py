import numpy as np

from napari_epp import deblur, psf
from napari_epp.widgets.wording import status

IMAGE = np.random.default_rng(0).poisson(50, (32, 32))
OPTICS = psf.Microscope(na=1.4, emission=520, immersion=1.515)


def status_at(pixel_size):
    result = deblur(IMAGE, OPTICS, spacing=(pixel_size,) * 2, iterations=1)
    return " ".join(result.notices), status(["a"], [result])


def test_the_line_on_sampling_replaces_the_notice_of_undersampling():
    notices, text = status_at(0.2)
    assert "undersampled" in notices
    assert "Sampling: coarse" in text
    assert "undersampled" not in text


def test_a_psf_narrower_than_a_pixel_keeps_its_notice():
    assert "narrower than a pixel" in status_at(6.5)[1]
