"""What pydantic finds wrong is said in the words of the field, with the remedy."""

import numpy as np
import pytest

from napari_epp import InputError, Recipe, Settings
from napari_epp.psf import Microscope


@pytest.mark.parametrize(
    ("make", "values", "message"),
    [
        (Settings, {"gain": -1}, "gain is -1; give a finite number of at least 0."),
        (Settings, {"gain": "2"}, "gain is '2'; give a finite number of at least 0."),
        (Settings, {"gain": True}, "gain is True; give a finite number of at least 0."),
        (Settings, {"background": np.inf}, "background is inf; give a finite number."),
        (Settings, {"k": 2.5}, "k is 2.5; give a whole number of at least 1."),
        (Settings, {"fit_psf": 1}, "fit_psf is 1; give true or false."),
        (Settings, {"basis": "fft"}, "basis is 'fft'; choose one of 'dct', 'svd'."),
        (Settings, {"noise_colour": [0, 0]}, "noise_colour is [0, 0]; give 6 numbers."),
        (Recipe, {"spacing": (0.1, 0)}, "spacing is 0; give a finite number above 0."),
        (Recipe, {"spacing": [1] * 4}, "spacing is [1, 1, 1, 1]; give 1 to 3 numbers."),
        (Microscope, {"emission": (450, "red")}, "emission is 'red'; give a finite number."),
    ],
)
def test_a_bad_value_is_named_with_its_remedy(make, values, message):
    with pytest.raises(InputError) as error:
        make(**values)
    assert str(error.value) == message


def test_values_are_stored_as_plain_python_for_json():
    settings = Settings(k=30.0, gain=np.uint8(2), bounded=np.True_, aspect=np.array([2, 1]))
    stored = settings.k, settings.gain, settings.bounded, settings.aspect
    assert repr(stored) == "(30, 2.0, True, (1.0, 2.0, 1.0))"
