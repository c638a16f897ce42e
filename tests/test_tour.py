import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TOUR = Path(__file__).parents[1] / "examples" / "tour.ipynb"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def test_the_tour_is_stored_without_outputs():
    assert not outputs(nbformat.read(TOUR, as_version=4))


def test_the_tour_runs_and_shows_its_pictures_plans_and_scores(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # So that the kernel draws inline.
    notebook = nbformat.read(TOUR, as_version=4)
    shown = outputs(NotebookClient(notebook, timeout=300).execute())
    assert sum("image/png" in output.get("data", {}) for output in shown) == 3
    assert "<table>" in shown[-1].data["text/html"]
    printed = "".join(output.get("text", "") for output in shown)
    assert "Warning" not in printed
    assert "finding neighbours" in str(shown)
    assert float(re.search(r"other rows: (\S+)", printed)[1]) > 0.85
    assert float(re.search(r"spectral error (\S+)", printed)[1]) <= 0.5
