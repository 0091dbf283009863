import os

from hypothesis import HealthCheck, settings

os.environ["NAPARI_CONFIG"] = ""  # leaves the user's own napari settings alone

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
