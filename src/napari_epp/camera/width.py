"""How wide a PSF the image allows.

Any blur fits a soft enough specimen, so an image cannot show that a PSF is too narrow. But no
specimen's spectrum rises with frequency, so it does show one that is too wide.
"""

import numpy as np

from napari_epp.common import Array
from napari_epp.numerics import Bins

SCALES = np.geomspace(1, 0.35, 16)
EVIDENCE = 12.0  # the log-likelihood that a narrower PSF must gain
ROUGHNESS = 0.05  # by which a bin's power may miss the model, however many frequencies it has
COLOURED_ROUGHNESS = 0.2  # the same where the noise's spectrum is itself a fit
# The logarithm of the specimen's level, α, and those of the noise and of z's weight in f².
LOWER, UPPER = np.array([-40, 0, -30, -4]), np.array([40, 3.5, 5, 4])
ROUNDS = 20


def widest_psf(bins: Bins, is_white: bool) -> float:
    """The largest s ≤ 1 for which |H(s f)|² f^−α + noise fits about as well as for any.

    The bins' blur has been `narrowed` by SCALES.
    """
    if len(bins.weight) < 8:
        return 1.0
    costs = _least_costs(bins, ROUGHNESS if is_white else COLOURED_ROUGHNESS)
    excess = costs - costs.min() - EVIDENCE
    if not (first := int(np.argmax(excess <= 0))):
        return 1.0
    return float(np.interp(0, excess[[first, first - 1]], SCALES[[first, first - 1]]))


def _least_costs(bins: Bins, roughness: float) -> Array:
    """Whittle's negative log-likelihood at its minimum, for each scale, by Fisher scoring."""
    weight = 1 / (2 / (bins.count * bins.weight) + roughness**2)
    passed, lateral = weight * bins.blur, bins.first[1:].sum(axis=0)
    axial, lateral = (bins.first[0], lateral) / np.exp(np.average(np.log(lateral), weights=passed))

    def terms(t: Array) -> tuple[Array, Array, Array]:
        squares = lateral + np.exp(t[:, 3:]) * axial
        specimen = np.exp(t[:, :1] - t[:, 1:2] / 2 * np.log(squares))
        return bins.narrowed * specimen, np.exp(t[:, 2:3]), squares

    def cost(t: Array) -> Array:
        total = np.add(*terms(t)[:2])
        return (np.log(total) + bins.power / total) @ weight

    level = np.log(passed @ (bins.power * lateral) / (bins.narrowed @ passed))
    floor = bins.power[np.argsort(bins.blur / lateral)[: len(weight) // 4 + 1]].mean()
    t = np.column_stack(np.broadcast_arrays(level, 2.0, np.log(floor), 0.0))
    costs, damping = cost(t), np.full((len(t), 1, 1), 1e-3)
    for _ in range(ROUNDS):
        signal, noise, squares = terms(t)
        of_alpha, of_z = -np.log(squares) / 2, -t[:, 1:2] / 2 * (1 - lateral / squares)
        slopes = np.stack(np.broadcast_arrays(signal, signal * of_alpha, noise, signal * of_z), 1)
        slopes /= (signal + noise)[:, None]
        pull = np.einsum("spb,sb->sp", slopes, weight * (bins.power / (signal + noise) - 1))
        is_free = np.where(pull < 0, t > LOWER, t < UPPER)[..., None]
        information = (slopes * is_free * weight) @ (slopes * is_free).transpose(0, 2, 1)
        information += np.eye(4) * (damping * information + 1e-12)
        step = np.linalg.solve(information, pull[..., None] * is_free)[..., 0]
        tried = np.clip(t + np.clip(step, -2, 2), LOWER, UPPER)
        is_better = (new := cost(tried)) < costs
        t[is_better], costs[is_better] = tried[is_better], new[is_better]
        damping *= np.where(is_better, 0.3, 10)[:, None, None]
    return costs
