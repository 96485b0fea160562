import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import keldyshtwa as kt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {})
    plt.close("all")


@pytest.mark.slow
def test_the_manual_builds_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", str(ROOT / "docs"), str(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 'class="math' in (tmp_path / "conventions.html").read_text("utf-8")


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8")))
    for module in (kt, kt.states, kt.couplings, kt.observables, kt.plot):
        assert set(module.__all__) <= listed


def test_the_readme_links_to_files_that_exist_and_ci_runs_its_test_command():
    readme = PAGES[0].read_text("utf-8")
    assert [link for link in re.findall(r"\]\((.+?)\)", readme) if not (ROOT / link).exists()] == []
    [command] = re.findall(r"^python3 .*pytest.*$", readme, re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text("utf-8")
