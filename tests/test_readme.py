"""The README's example runs, and prints what its comments promise."""

import re
from pathlib import Path

import pytest

README = Path(__file__).parents[1].joinpath("README.md").read_text(encoding="utf-8")


def test_readme_example_prints_what_it_says(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
    exec(code, {})
    printed = [float(line) for line in capsys.readouterr().out.split()]
    promised = [float(figure) for figure in re.findall(r"# about ([\d.]+)", code)]
    assert len(printed) == 2
    assert printed == pytest.approx(promised, rel=0.06)
