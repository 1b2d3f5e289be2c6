"""Run the manual's Python in a real Jupyter kernel, and require that results display as HTML."""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
PAGES = "python.md", "examples.md"
DISPLAYED = (
    "enkbs.dyad()",
    'enkbs.fit("examples/nile.yaml", "examples/nile.csv")',
    'enkbs.discover("examples/enso_guess.yaml", "examples/enso_monthly.csv", library=1)',
    'enkbs.causal_graph("examples/enso_monthly.csv")',
)


def main(output: Path) -> None:
    text = "".join((ROOT / "docs" / page).read_text() for page in PAGES)
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    cells = [nbformat.v4.new_code_cell(source) for source in (*blocks, *DISPLAYED)]
    notebook = nbformat.v4.new_notebook(cells=cells)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "examples", Path(folder) / "examples")
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    output.parent.mkdir(exist_ok=True)
    nbformat.write(notebook, output)
    for cell in notebook.cells[len(blocks) :]:
        if "<table" not in cell.outputs[-1].data.get("text/html", ""):
            sys.exit(f"{cell.source} does not display as a table.")
    print(f"Ran {len(cells)} cells, and wrote {output}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
