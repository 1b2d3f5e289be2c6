"""The gradient and the information, from differences between runs of the filter.

For Gaussian observations with innovations e and variances s, they are Fisher's:

    g = Σ −e ∂e/s + ½ (e²/s − 1) ∂s/s        I = Σ ∂e ∂eᵀ/s + ½ ∂s ∂sᵀ/s²

Otherwise e and s are those of a Gaussian observation that would move the prediction μ alike. Each
log density then changes by e ∂μ/s and a remainder r, whose outer product estimates its information:

    g = Σ e ∂μ/s + r        I = Σ ∂μ ∂μᵀ/s + r rᵀ

Both are g = J·misfit and I = J Jᵀ, with two entries of J for each observation. Each class has the
`misfit`, and its `change` is a row of J times the shift of the parameters that gave another run.
"""

import math

import numpy as np

from enkbs.assimilation.likelihood import Run
from enkbs.base.arrays import Floats


class OfInnovations:
    def __init__(self, run: Run) -> None:
        self.used = run.variances > 0
        self.e, self.s = run.residuals[self.used], run.variances[self.used]
        z = self.e / np.sqrt(self.s)
        self.misfit = np.concatenate([-z, (z**2 - 1) / math.sqrt(2)])

    def change(self, other: Run) -> Floats:
        shifts = (other.residuals[self.used] - self.e) / np.sqrt(self.s)
        spreads = (other.variances[self.used] / self.s - 1) / math.sqrt(2)
        return np.concatenate([shifts, spreads])


class OfDensities:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.used = run.variances > 0
        self.spread = np.sqrt(run.variances[self.used])
        self.z = run.residuals[self.used] / self.spread
        self.misfit = np.concatenate([self.z, np.ones_like(self.z)])

    def change(self, other: Run) -> Floats:
        shifts = (other.predictions - self.run.predictions)[self.used] / self.spread
        remainders = (other.log_densities - self.run.log_densities)[self.used] - self.z * shifts
        return np.concatenate([shifts, remainders])


Information = OfInnovations | OfDensities


def information_at(run: Run) -> Information:
    return OfInnovations(run) if run.is_gaussian else OfDensities(run)
