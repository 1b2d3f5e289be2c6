"""Go back without localization, by a recursion on the whitened members η.

    mean_k = shift_k + gain_k · mean_{k+1}
    cov_k  = scatter_k + gain_k · cov_{k+1} · gain_kᵀ

This is the Rauch-Tung-Striebel recursion. In η it inverts nothing and every gain is a contraction,
so it cannot blow up, and neither units nor singular covariances matter.
"""

from typing import Self

import numpy as np

from enkbs.assimilation.algebra.gaussians import Gaussians
from enkbs.assimilation.algebra.passes import Block, Crossing, linear_walk
from enkbs.assimilation.cycle import Estimates
from enkbs.assimilation.smoother.dense import DenseRegression, Links
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.rows import add, aligned, combine, dot, products, recompose


class DenseSegment:
    """It is the smoother over the points of a tape, given the `later` segment that follows it."""

    def __init__(
        self,
        count: int,
        with_members: bool,
        regression: DenseRegression,
        filtered: Estimates,
        later: Self | None,
    ) -> None:
        self.count = count
        self.links = links = regression.links
        self.filter_mean = filtered.mean
        points, estimated = filtered.mean.shape
        last = points - 1
        _, size, columns = links.gain.shape
        means, covariances = aligned(points, columns), aligned(points, size, columns)
        means[last, :size] = later.whitened.mean[0] if later else 0.0
        covariances[last, :, :size] = later.whitened.covariance[0] if later else np.eye(size)
        self.mean, self.variance = np.empty((2, points, estimated))
        spare = aligned(1, columns)
        _moments_back(links, means, covariances, spare, filtered.mean, self.mean, self.variance)
        self.whitened: Gaussians = Gaussians(means[:, :size], covariances[:, :, :size])
        if with_members:
            self.state: Floats = (later.state if later else links.residuals[last]).copy()
            self.members = aligned(points, estimated, self.state.shape[1], make=np.empty)
            spare = np.empty_like(self.state)
            _members_back(links, self.state, spare, count, filtered.mean, self.members)

    def representatives(self) -> Floats:
        mean, covariance = self.whitened
        size = mean.shape[1]
        normals = np.random.default_rng(0).standard_normal((max(self.count // 2, size), size))
        half = np.linalg.qr(normals).Q.T * np.sqrt(len(normals) - 0.5)
        values, vectors = np.linalg.eigh(covariance)
        root = self.links.root[: len(mean), :, :size] @ (vectors * np.sqrt(values.clip(0))[:, None])
        return self.mean[..., None] + root @ np.hstack([half, -half])

    def crossing(self, start: int, first: int, last: int, causes: Integers) -> Crossing:
        points = slice(first, last)
        size = self.links.shift.shape[1]
        smoothed = Gaussians(*map(np.ascontiguousarray, self.whitened.during(points)))
        identities = np.tile(np.eye(size), (last - first, 1, 1))
        filtered = Gaussians(np.zeros_like(smoothed.mean), identities)
        readout = np.ascontiguousarray(self.links.root[points, causes, :size])
        gains = np.ascontiguousarray(self.links.gain[points, :, :size])

        def of_causes(whitened: Gaussians) -> Gaussians:
            shift = np.einsum("kca,ka->kc", readout, whitened.mean)
            mean = np.ascontiguousarray(self.filter_mean[points, causes] + shift)
            return Gaussians(mean, readout @ whitened.covariance @ readout.mT)

        block = Block(start + first, last - first, causes, of_causes(smoothed))
        walk = linear_walk(filtered, smoothed, gains, readout)
        return Crossing(block, of_causes(filtered), (size + 1, size), walk)


@interruptible
def _moments_back(
    watch: Watch,
    links: Links,
    means: Floats,
    covariances: Floats,
    spare: Floats,
    filter_mean: Floats,
    mean: Floats,
    variance: Floats,
) -> None:
    """Fill in the moments of η from those at the last point, and read the variables' from them."""
    size = links.shift.shape[1]
    for k in range(len(mean) - 1, -1, -1):
        gain = links.gain[k]
        for a in range(size if k < len(mean) - 1 else 0):
            means[k, a] = links.shift[k, a] + dot(gain, a, means, k + 1)
            combine(spare, 0, gain[a], covariances[k + 1], size)
            products(covariances[k, a], spare, 0, gain, a + 1, 1.0)
            for b in range(a + 1):
                covariance = links.scatter[k, a, b] + covariances[k, a, b]
                covariances[k, a, b] = covariances[k, b, a] = covariance
        root = links.root[k]
        for c in range(len(root)):
            mean[k, c] = filter_mean[k, c] + dot(root, c, means, k)
            combine(spare, 0, root[c], covariances[k], min(c + 1, size))  # the root is triangular
            variance[k, c] = max(dot(spare, 0, root, c), 0.0)
        if watch.interrupted(size * gain.size):
            return


@interruptible
def _members_back(
    watch: Watch,
    links: Links,
    whitened: Floats,
    spare: Floats,
    count: int,
    filter_mean: Floats,
    members: Floats,
) -> None:
    """Take each member's η back by the rule of the mean, from `whitened` at the last point."""
    size = len(whitened)
    for k in range(len(members) - 1, -1, -1):
        if k < len(members) - 1:
            for a in range(size):
                combine(spare, a, links.gain[k, a], whitened, size)
            for a in range(size):
                recompose(whitened, a, links.shift[k, a], links.residuals[k], a, count)
                add(whitened, a, 1.0, spare, a)
        for c in range(members.shape[1]):
            combine(spare, 0, links.root[k, c], whitened, size)
            recompose(members[k], c, filter_mean[k, c], spare, 0, count)
        if watch.interrupted(size * whitened.size):
            return
