"""Set each printed number beside ours."""

from job import Job, run

from enkbs.io.files import write_text
from enkbs.io.tables.writing import read_csv, write_csv
from enkbs.paper.tables import markdown
from enkbs.paper.verification import verdict, verify


def main(job: Job) -> None:
    changed = job.spec(dict[str, list[str]])
    table = verify(read_csv(job.input.rmse), read_csv(job.input.coefficients), changed)
    write_csv(table, job.output.csv)
    shown = table.assign(ours=table["ours"].astype(float).round(5))
    rows = [
        [str(cell).replace("*", r"\*") for cell in row] for row in shown.itertuples(index=False)
    ]
    grid = markdown([list(table.columns), *rows]).replace("| nan ", "| NaN ")
    write_text(f"# Verification\n\n{verdict(table)}\n\n{grid}", job.output.md)
    print(verdict(table))


run(main, globals())
