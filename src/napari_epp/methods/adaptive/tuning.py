"""The adaptive method's tuned constants, which benchmarks/fit.py refits."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """The constants that differ between planes, volumes and the levels of a widefield stack."""

    strength: float  # of the prior, over the weight that has the greatest evidence
    hessian_share: float  # with too little, a soft body comes out in terraces
    anisotropy: float  # by which the directions' weights are drawn apart; it can make blocks
    admm_steps: int
    gradient_steps: int
    data_rho: float
    # These two are over data_rho, and in units of the PSF's concentration.
    prior_rho: tuple[float, float, float]  # at the start, in the middle and at the end
    bound_rho: tuple[float, float]  # at the start and at the end
    peak_power: float  # by which the prior weakens where the scene rises over its local mean
    spot_size: float  # the default of `Settings.spot_size`, unless the PSF is narrower


@dataclass(frozen=True)
class Tuning:
    """Lengths are in units of the PSF's σ, and floors in units of the faintest visible spot."""

    evidence_p: float = 0.6  # the p for which the weights follow the evidence alone
    aspect_power: float = 0.5  # how far a long voxel weakens the prior along it
    neighbourhood: float = 2.5  # the σ of the local mean
    peak_floor: float = 0.55
    step_floor: float = 0.6  # it lets a pixel at the bound grow again
    friction: float = 0.5  # the momentum at step n is 1 − friction / (n + 5)
    slab_weight: float = 0.55  # in units of the model's error
    haze_share: float = 0.65  # of the detail's broad misfit, what is put down to the haze
    haze_width: float = 7.0  # the σ of that misfit
    plane: Schedule = Schedule(
        2.32, 0.38, 0.75, 12, 23, 0.15, (0.01, 2e-4, 6), (0.7, 0.014), 0.45, 0.56
    )
    volume: Schedule = Schedule(
        2.4, 0.38, 0.75, 8, 34, 0.017, (0.5, 0.02, 1.2), (8, 0.2), 0.05, 0.62
    )
    hazy: Schedule = Schedule(
        2.4, 0.38, 0.75, 12, 220, 0.017, (0.5, 0.02, 1.2), (8, 0.2), 0.3, 0.38
    )
    coarse: Schedule = Schedule(2.4, 0.65, 0.75, 34, 6, 0.06, (1, 1, 1), (40, 4), 0.5, 0)
    detail: Schedule = Schedule(3.5, 0.65, 0, 9, 35, 0.0075, (0.025, 0.1, 30), (4, 0.8), 0.5, 0.53)
