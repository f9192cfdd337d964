"""The README's examples run, and print what their comments promise."""

import re
from pathlib import Path

import pytest

README = Path(__file__).parents[1].joinpath("README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("code", re.findall(r"```python\n(.*?)```", README, re.DOTALL), ids=len)
@pytest.mark.slow
def test_readme_example_prints_what_it_says(code, capsys):
    exec(code, {})
    printed = [float(line) for line in capsys.readouterr().out.split()]
    promised = [float(figure) for figure in re.findall(r"# about ([\d.]+)", code)]
    assert promised
    assert printed == pytest.approx(promised, rel=0.06)
