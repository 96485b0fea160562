"""The course runs, passes its own assertions, and is stored in a readable state.

As a script, this file refreshes the stored outputs of the given notebooks, or of all.
"""

import json
import re
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
# This name only points to the two lectures that it has become.
MOVED = FOLDER / "7-spectra-and-imaginary-time.ipynb"
NOTEBOOKS = sorted(
    {*FOLDER.glob("*.ipynb")} - {MOVED}, key=lambda path: int(path.name.split("-")[0])
)
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def execute(notebook):
    """Run in this interpreter, whichever one the user's own python3 kernel points to."""
    kernel = {
        "argv": [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"],
        "display_name": "Python 3",
        "language": "python",
        "env": {"MPLBACKEND": "module://matplotlib_inline.backend_inline"},
    }
    with tempfile.TemporaryDirectory() as kernels:
        Path(kernels, "python3").mkdir()
        Path(kernels, "python3", "kernel.json").write_text(json.dumps(kernel))
        manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[kernels]))
        NotebookClient(
            notebook,
            km=manager,
            timeout=600,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": str(FOLDER.parent)}},
        ).execute(cleanup_kc=True)
    return notebook


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return [
        out.data["image/png"] for out in outputs(notebook) if "image/png" in out.get("data", {})
    ]


def warnings(notebook):
    return [output.text for output in outputs(notebook) if output.get("name") == "stderr"]


@pytest.mark.slow
@each_notebook
def test_the_notebook_runs_without_warnings(path):
    stored, fresh = nbformat.read(path, 4), execute(nbformat.read(path, 4))
    assert not warnings(fresh)
    assert len(pictures(fresh)) == len(pictures(stored))


@each_notebook
def test_the_stored_notebook_reads_well(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert notebook.metadata.kernelspec.name == "python3"
    assert not any("execution" in cell.metadata for cell in notebook.cells)
    assert not warnings(notebook)
    assert 1 <= len(pictures(notebook)) <= 3
    assert all(len(picture) < 150_000 for picture in pictures(notebook))
    for output in outputs(notebook):
        assert output.output_type != "error"
        text = output.get("text") or output.data.get("text/plain", "")
        assert len(text.splitlines()) <= 30
        assert not re.search(r"(^|\s)(/\w+){2}", text)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            for target in re.findall(r"\]\(([\w./-]+)\)", cell.source):
                assert (FOLDER / target).exists()


def test_the_readme_lists_all_notebooks_in_order():
    listed = re.findall(r"\]\(([\w-]+\.ipynb)\)", (FOLDER / "README.md").read_text("utf-8"))
    assert listed == [path.name for path in NOTEBOOKS] and len(listed) == 14


def test_a_wrong_solution_fails():
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("assert 1 + 1 == 3")])
    with pytest.raises(CellExecutionError, match="AssertionError"):
        execute(notebook)


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        nbformat.write(execute(nbformat.read(path, 4)), path)
