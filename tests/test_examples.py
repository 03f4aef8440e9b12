"""The examples and the manual's code run. Select these tests with ``-m examples``."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = [*sorted((ROOT / "examples").glob("*.py")), ROOT / "examples" / "paper" / "figures.py"]
# Arguments that keep the long ones short.
ARGUMENTS = {
    "figures.py": ["--draft"],
    "motifs.py": ["--seconds", "5"],
    "nest_reference.py": ["--seconds", "20", "--cases", "triple_c06", "reciprocal"],
    "synapses_and_adaptation.py": ["--seconds", "20", "--only", "jump 2 mV"],
}

pytestmark = pytest.mark.examples


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def run(script, folder):
    done = subprocess.run(
        [sys.executable, str(script), *ARGUMENTS.get(script.name, [])],
        cwd=folder,
        env={**os.environ, "MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "AccuracyWarning" not in done.stderr


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_example(script, tmp_path):
    run(script, tmp_path)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda path: path.name)
def test_page(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(code_of(page), "utf-8")
    run(script, tmp_path)
