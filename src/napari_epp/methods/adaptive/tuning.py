"""The tuned constants of all stages as one value. benchmarks/fit.py refits them."""

from dataclasses import dataclass, field, replace

from napari_epp.camera import BackgroundTuning
from napari_epp.methods.adaptive.coarse import LevelTuning
from napari_epp.methods.adaptive.dense import DenseTuning
from napari_epp.methods.adaptive.prior import EdgePrior, Prior
from napari_epp.methods.adaptive.refine import FollowTuning
from napari_epp.methods.adaptive.sparse import SparseTuning
from napari_epp.methods.adaptive.specimen import SpecimenTuning
from napari_epp.methods.adaptive.spots import SpotTuning
from napari_epp.methods.adaptive.trials import TrialTuning


@dataclass(frozen=True)
class Tuning:
    background: BackgroundTuning = field(default_factory=BackgroundTuning)
    specimen: SpecimenTuning = field(default_factory=SpecimenTuning)
    prior: Prior = field(default_factory=EdgePrior)
    dense: DenseTuning = field(default_factory=DenseTuning)
    sparse: SparseTuning = field(default_factory=SparseTuning)
    trials: TrialTuning = field(default_factory=TrialTuning)
    follow: FollowTuning = field(default_factory=FollowTuning)
    levels: LevelTuning = field(default_factory=LevelTuning)
    spots: SpotTuning = field(default_factory=SpotTuning)

    def in_two_levels(self, factor: int) -> "Tuning":
        return replace(self, dense=replace(self.dense, bound_rho=self.levels.bound_rho / factor**2))
