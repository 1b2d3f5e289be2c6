"""Regress, without localization: the smoother as a recursion on the whitened members η.

    mean_k = shift_k + gain_k · mean_{k+1}
    cov_k  = scatter_k + gain_k · cov_{k+1} · gain_kᵀ

This is the Rauch-Tung-Striebel recursion. In η it inverts nothing and every gain is a contraction,
so it cannot blow up, and neither units nor singular covariances matter.
"""

from enkbs.assimilation.robust.structures import Tape
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import kernel
from enkbs.kernels.rows import add, combine, dot, products, recompose


@kernel
def regress_moments(
    tape: Tape, last: int, means: Floats, covariances: Floats, spare: Floats
) -> None:
    """Fill in the moments of η, by point, from those at point `last`."""
    size = tape.shift.shape[1]
    for k in range(last - 1, -1, -1):
        gain = tape.gain[k]
        for a in range(size):
            means[k, a] = tape.shift[k, a] + dot(gain, a, means, k + 1)
            combine(spare, 0, gain[a], covariances[k + 1], size)
            products(covariances[k, a], spare, 0, gain, a + 1, 1.0)
            for b in range(a + 1):
                covariance = tape.scatter[k, a, b] + covariances[k, a, b]
                covariances[k, a, b] = covariances[k, b, a] = covariance


@kernel
def read_moments(
    tape: Tape, means: Floats, covariances: Floats, spare: Floats, mean: Floats, variance: Floats
) -> None:
    """The variables' moments from those of η."""
    for k in range(len(mean)):
        root = tape.root[k]
        for c in range(len(root)):
            mean[k, c] = tape.mean[k, c] + dot(root, c, means, k)
            # The root is lower triangular.
            combine(spare, 0, root[c], covariances[k], min(c + 1, covariances.shape[1]))
            variance[k, c] = max(dot(spare, 0, root, c), 0.0)


@kernel
def regress_members(
    tape: Tape, last: int, whitened: Floats, spare: Floats, count: int, members: Floats
) -> None:
    """Take each member's η back by the rule of the mean, from `whitened` at point `last`."""
    size = len(whitened)
    for k in range(last, -1, -1):
        if k < last:
            for a in range(size):
                combine(spare, a, tape.gain[k, a], whitened, size)
            for a in range(size):
                recompose(whitened, a, tape.shift[k, a], tape.earlier[k], a, count)
                add(whitened, a, 1.0, spare, a)
        for c in range(members.shape[1]):
            combine(spare, 0, tape.root[k, c], whitened, size)
            recompose(members[k], c, tape.mean[k, c], spare, 0, count)
