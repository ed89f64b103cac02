import re
import subprocess
import sys

import pytest
from dolfinx_support import dolfinx_environment
from pde_support import EXAMPLES


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_example_agrees_with_dolfinx_on_two_processes():
    command = ["mpirun", "-n", "2", sys.executable, EXAMPLES / "dolfinx_bar.py"]
    job = subprocess.run(command, env=dolfinx_environment(), capture_output=True, text=True, timeout=600)
    assert job.returncode == 0, job.stderr
    print(job.stdout)
    assert "converged on 2 processes" in job.stdout
    assert float(re.search(r"from DOLFINx: (\S+)", job.stdout)[1]) < 1e-3
