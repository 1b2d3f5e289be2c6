"""Run one block of discovery iterations, on from the block before it."""

from job import Job, run

from enkbs.discovery.by_entropy import Discovery
from enkbs.paper import runs
from enkbs.settings import Search

SAMPLE_POINTS = 3000


def main(job: Job) -> None:
    spec, steps = job.spec, job.spec["sample_steps"]
    problem = runs.problem(spec, job.read("truth"))
    discovery = Discovery(problem, Search(**spec["search"]), *runs.draws(spec), job.threads)
    previous = job.read("previous") if job.input.previous else None
    shown = slice(0, steps + 1, max(steps // SAMPLE_POINTS, 1))
    job.write(discovery.run(spec["updates"], previous, shown))


run(main, globals())
