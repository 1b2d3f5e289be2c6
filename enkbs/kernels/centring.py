"""The means, anomalies and variances of rows of members. An anomaly is 0 in the padding."""

from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.rows import dot
from enkbs.kernels.simd import (
    LANES,
    fma,
    if_positive,
    lanes,
    load,
    pack,
    packs,
    splat,
    store,
    store_four,
    total,
    totals,
)

# A smaller variance counts as 0. The squares behind it underflow, and its reciprocal overflows.
# Every variable that decays without noise gets there, and a fast one does so within one step.
NEGLIGIBLE = 1e-280


@inline
def centre(
    anomalies: Floats, i: int, source: Floats, j: int, mask: Floats, members: int
) -> tuple[float, float]:
    """Write source[j] less its mean to anomalies[i]; return the mean and the variance."""
    mean = dot(source, j, mask, 0) * (1.0 / members)
    squares = splat(0.0)
    for p in packs(source):
        anomaly = (load(source, j, p) - mean) * load(mask, 0, p)
        store(anomalies, i, p, anomaly)
        squares = fma(anomaly, anomaly, squares)
    return mean, total(squares) * (1.0 / (members - 1))


@inline
def centre_exactly(
    anomalies: Floats, i: int, source: Floats, j: int, mask: Floats, members: int
) -> tuple[float, float]:
    """Do as `centre`, relative to the first member, so that equal members give exactly 0."""
    origin = source[j, 0]
    sums = squares = splat(0.0)
    for p in packs(source):
        sums = fma(load(source, j, p) - origin, load(mask, 0, p), sums)
    offset = total(sums) * (1.0 / members)
    for p in packs(source):
        anomaly = ((load(source, j, p) - origin) - offset) * load(mask, 0, p)
        store(anomalies, i, p, anomaly)
        squares = fma(anomaly, anomaly, squares)
    variance = total(squares) * (1.0 / (members - 1))
    return origin + offset, 0.0 if variance < NEGLIGIBLE else variance


@routine
def centre_all(
    anomalies: Floats,
    source: Floats,
    count: int,
    mask: Floats,
    members: int,
    means: Floats,
    variances: Floats,
) -> None:
    """Apply `centre_exactly` to `count` rows, four at a time. The last is repeated to fill."""
    for i in range(0, count, LANES):
        a, b, c, d = i, min(i + 1, count - 1), min(i + 2, count - 1), min(i + 3, count - 1)
        a0, b0, c0, d0 = source[a, 0], source[b, 0], source[c, 0], source[d, 0]
        s0 = s1 = s2 = s3 = splat(0.0)
        for p in packs(source):
            real = load(mask, 0, p)
            s0 = fma(load(source, a, p) - a0, real, s0)
            s1 = fma(load(source, b, p) - b0, real, s1)
            s2 = fma(load(source, c, p) - c0, real, s2)
            s3 = fma(load(source, d, p) - d0, real, s3)
        offsets = totals(s0, s1, s2, s3) * (1.0 / members)
        a1, b1, c1, d1 = lanes(offsets)
        s0 = s1 = s2 = s3 = splat(0.0)
        for p in packs(source):
            real = load(mask, 0, p)
            w = (load(source, a, p) - a0 - a1) * real
            x = (load(source, b, p) - b0 - b1) * real
            y = (load(source, c, p) - c0 - c1) * real
            z = (load(source, d, p) - d0 - d1) * real
            store(anomalies, i, p, w)
            store(anomalies, i + 1, p, x)
            store(anomalies, i + 2, p, y)
            store(anomalies, i + 3, p, z)
            s0, s1, s2, s3 = fma(w, w, s0), fma(x, x, s1), fma(y, y, s2), fma(z, z, s3)
        store_four(means, i, pack(a0, b0, c0, d0) + offsets)
        found = totals(s0, s1, s2, s3) * (1.0 / (members - 1))
        store_four(variances, i, found - if_positive(NEGLIGIBLE - found, found))


@inline
def variances(source: Floats, count: int, out: Floats) -> None:
    """Estimate the variances of `count` rows roughly: in one pass, with the padding counted."""
    per_member = 1.0 / source.shape[1]
    for i in range(count):
        sums = squares = splat(0.0)
        for p in packs(source):
            offset = load(source, i, p) - source[i, 0]
            sums = sums + offset
            squares = fma(offset, offset, squares)
        out[i] = max(total(squares) - total(sums) ** 2 * per_member, 0.0) * per_member
