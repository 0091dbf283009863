import gc
import os

from hypothesis import HealthCheck, settings

os.environ["NAPARI_CONFIG"] = ""  # leaves the user's own napari settings alone
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests already run side by side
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
