"""Check the arguments that say how much work a search may do."""

from enkbs.api.arguments import Progress, Radius, require_counts
from enkbs.api.choices import radius_of
from enkbs.assimilation.likelihood import Wanted
from enkbs.base.settings import Settings, checked
from enkbs.fitting.search import Effort
from enkbs.noise.streams import Stream, open_stream


def effort_of(
    *,
    members: int | None,
    radius: Radius,
    substeps: int | None,
    seed: int | Stream,
    iterations: int,
    threads: int,
    progress: Progress,
) -> Effort:
    sizes = {"members": members, "substeps": substeps, "radius": radius_of(radius)}
    given = checked(Settings, {name: size for name, size in sizes.items() if size is not None})
    wanted = Wanted(members, substeps, given.radius, radius is None)
    require_counts(iterations=iterations)
    return Effort(wanted, open_stream(seed), iterations, threads, progress)
