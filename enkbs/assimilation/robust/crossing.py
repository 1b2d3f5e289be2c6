"""One try at an interval: drift, kick, drift, and so on."""

from enkbs.assimilation.robust.drift import first_rate, flow
from enkbs.assimilation.robust.hops import hop
from enkbs.assimilation.robust.kicks import kick, read_noise, reattach
from enkbs.assimilation.robust.steps import RECALLED, leg_length
from enkbs.assimilation.robust.structures import Course, Dynamics, Options, Work
from enkbs.kernels.jit import inline
from enkbs.kernels.simd import LANES, fma, load, packs, splat, store, store_four, total
from enkbs.noise.splitmix import branch

SETTLING = 12  # intervals, over which a wide first guess may hide how sharp the data are


@inline
def cross(
    dynamics: Dynamics, options: Options, work: Work, course: Course, k: int, interval: float
) -> bool:
    """Say if that worked. Unless the course is given, note what the kicks may miss."""
    work.control[0].random = branch(options.key, 2 * k - 1)
    reattach(options, work)
    steps = course.steps[k]
    step = interval / max(steps, 1)
    care = 1.0 if k >= SETTLING else 1.0 / (1 << (SETTLING - k))
    varying = dynamics.noise.address != 0
    for i in range(0, work.memory.size, LANES):
        store_four(work.missed, i, 0.0)
        store_four(work.misread, i, 0.0)
        store_four(work.slipped, i, 0.0)

    for leg in range(steps + 1):
        first_rate(dynamics, work, interval, work.rates[0])
        if leg > 0 and not course.given:
            _note_response(work, step)
            if varying:
                read_noise(dynamics, work, options.members, step / 2)

        length = step * leg_length(leg, steps)
        if course.hopped[k]:
            hop(dynamics, work, length)
        elif not flow(dynamics, work, course, length, interval, care):
            return False
        if varying:
            # At the interval's two ends, this is the error of the midpoint rule for the noise.
            at_an_end = leg == 0 or leg == steps
            read_noise(dynamics, work, options.members, step / 6 if at_an_end else 0.0)

        if leg < steps:
            if not course.given:
                first_rate(dynamics, work, interval, work.response)
            kick(dynamics, options, work, step)
    return True


@inline
def _note_response(work: Work, step: float) -> None:
    """Turn `response`, the rate before the last kick, into what the drift makes of that kick."""
    response = work.response
    after = work.rates[0]
    weight = 1.0 / (3 * response.shape[1])
    for i in range(work.memory.size):
        squares = splat(0.0)
        for p in packs(response):
            change = step / 2 * (load(after, i, p) - load(response, i, p))
            store(response, i, p, change)
            squares = fma(change, change, squares)
        work.missed[i] = (1 - 1 / RECALLED) * work.missed[i] + weight * total(squares)
        work.misread[i] *= 1 - (1 / RECALLED) ** 2
