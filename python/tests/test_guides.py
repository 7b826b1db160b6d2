"""The scripts of the PyTorch guide."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

GUIDE = (Path(__file__).parents[2] / "docs" / "guides" / "pytorch.md").read_text()
SCRIPTS = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?): (.*?)\n```", GUIDE, re.DOTALL)


@pytest.mark.parametrize("number", range(GUIDE.count("```python")))
def test_a_script_prints_what_the_guide_shows(number, tmp_path):
    script, label, figure = SCRIPTS[number]
    (tmp_path / "script.py").write_text(script)
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True)
    assert printed.startswith(label)
    assert float(printed.split(": ")[1]) == pytest.approx(float(figure), abs=0.05)
