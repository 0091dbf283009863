from dataclasses import replace

import numpy as np

from napari_epp import deblur, psf
from napari_epp.notices import Kind, Notice
from napari_epp.widgets.report import details, methods_paragraph, verdict
from napari_epp.widgets.state import LayerResult

IMAGE = np.random.default_rng(0).poisson(50, (32, 32))
OPTICS = psf.Microscope(na=1.4, emission=520, immersion=1.515)


def status_at(pixel_size):
    result = deblur(IMAGE, OPTICS, spacing=(pixel_size,) * 2, iterations=1)
    results = [LayerResult(name, result) for name in "ab"]
    return " ".join(result.notices), f"{verdict(results)}\n{details(results)}"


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


def test_channels_with_the_same_doubt_share_the_verdict_and_its_remedy():
    result = deblur(IMAGE, psf.gaussian(1), iterations=1)

    def layer_result(name, *misfits):
        notices = tuple(Notice(f"Off by {n}.", Kind.MISFIT, "check", "Look.") for n in misfits)
        return LayerResult(name, replace(result, notices=notices))

    both = [layer_result("a", 2), layer_result("b", 3)]
    assert verdict(both) == "Check: Off by 2."
    assert "• b: Off by 3." in details(both).splitlines()
    assert "• b, c: Off by 3 / 4.5." in details([*both, layer_result("c", 4.5)]).splitlines()
    assert verdict([layer_result("a"), layer_result("b", 3)], "t 1") == "Check (t 1; b): Off by 3."


def test_the_methods_paragraph_says_what_was_done_to_the_psf():
    result = deblur(IMAGE, replace(OPTICS, width_scale=0.85), spacing=(0.05, 0.05), iterations=1)
    text = methods_paragraph([LayerResult("a", result)])
    assert "scaled to 85% of its width" in text
    assert f"uncertain by {result.settings.width_doubt:.0%}" in text
