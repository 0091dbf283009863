"""The operators as dense matrices, built from scipy's and NumPy's own routines."""

import numpy as np
from scipy.signal import convolve


def dense(operator, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([np.ravel(operator(unit)) for unit in units]).T


def blur_matrix(kernel, shape):
    margins = [(m // 2, m // 2) for m in kernel.shape]
    return dense(lambda x: convolve(np.pad(x, margins, "symmetric"), kernel, "valid"), shape)


def difference_matrix(shape):
    return dense(
        lambda x: np.concatenate([np.diff(x, axis=a).ravel() for a in range(x.ndim)]), shape
    )
