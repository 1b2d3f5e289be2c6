"""Write the self-contained page."""

from pathlib import Path

from job import Job, run

from enkbs.io.files import write_text
from enkbs.paper.report import render


def main(job: Job) -> None:
    captions = {Path(path).stem: Path(path) for path in job.input.captions}
    items = [(Path(path), captions[name]) for path, name in job.spec["shown"]]
    template, checked = Path(job.input.template), Path(job.input.verification)
    logs = Path(job.spec["config"]["results"]) / "logs"
    write_text(render(template, checked, items, logs, job.spec["config"]), job.output[0])


run(main, globals())
