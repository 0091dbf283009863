import gc
import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers
from threadpoolctl import threadpool_limits

os.environ["NAPARI_CONFIG"] = ""  # leaves the user's own napari settings alone
# The tests already run side by side, where BLAS's spinning threads would slow them manyfold.
os.environ.setdefault("OMP_NUM_THREADS", "1")
threadpool_limits(1, "blas")  # NumPy's was loaded before it could read that
# With napari and numba loaded, the default spends much of the run looking for cycles.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# It also draws the constants of whichever modules are loaded, and those vary with the worker.
providers.is_local_module_file = lambda path: False


def pytest_addoption(parser):
    parser.addoption(
        "--disturb", action="store_true", help="change pixels and PSFs by one part in 10⁷"
    )


@pytest.fixture
def undisturbed(request):
    if request.config.getoption("--disturb"):
        pytest.skip("It needs exactly flat areas, or compares with another, undisturbed process.")


@pytest.fixture(autouse=True, scope="session")
def disturbed(request):
    """Stand in for another processor's rounding, which is the same whenever the input is."""
    if not request.config.getoption("--disturb"):
        yield
        return
    from napari_epp.camera import sample
    from napari_epp.methods.solver import Grid
    from napari_epp.numerics import convolution

    def shaken(x):
        x = np.asarray(x)
        return (x * (1 + 1e-7 * np.random.default_rng(0).standard_normal(x.shape))).astype(x.dtype)

    extend, wrapped, standardised = Grid.extend, convolution.wrapped, sample.standardised

    def shaken_crops(crops, spread):
        crops, *scale = standardised(crops, spread)
        return list(map(shaken, crops)), *scale

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Grid, "extend", lambda grid, image: extend(grid, shaken(image)))
        patch.setattr(convolution, "wrapped", lambda kernel, shape: wrapped(shaken(kernel), shape))
        patch.setattr(sample, "standardised", shaken_crops)
        yield
