"""The Python of the pages on results, and that of docs/other-tools.md against the wall's closed form."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

DOCS = Path(__file__).parents[1] / "docs"


def run_page(name, folder):
    text = (DOCS / name).read_text(encoding="utf-8")
    script = "\n".join(re.findall(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL))
    (folder / "page.py").write_text(script, encoding="utf-8")
    return runpy.run_path(str(folder / "page.py")), re.findall(r"```text\n(.*?)```", text, re.DOTALL)


def test_openturns_and_scipy_find_the_walls_closed_form(tmp_path, capsys):
    found, shown = run_page("other-tools.md", tmp_path)
    assert capsys.readouterr().out == "".join(shown)
    k, h = found["worst"]
    assert 293 + 500 / h + 100 / k == pytest.approx(400, abs=0.05)
    variance = np.log1p(0.15**2)
    law = stats.lognorm(np.sqrt(variance), scale=2 * np.exp(-variance / 2))
    exact = integrate.quad(lambda h: law.cdf(100 / (107 - 500 / h)) / 20, 10, 30)[0]
    assert found["inside"].exceedance(400).low < exact < found["inside"].exceedance(400).high
    assert exact < found["form"].getResult().getEventProbability() < 1.5 * exact  # the limit is curved
    assert_allclose(found["fit"].x, [100 / (374.9 - 319.4), 500 / (319.4 - 293)], rtol=2e-4)


def test_the_page_on_the_flux_runs(tmp_path):
    found, _ = run_page("flux-and-inputs.md", tmp_path)
    assert (found["coefficients"].shape, found["fluxes"].shape) == ((3, 289), (3, 289, 2))
