"""The summary's words fit the solve."""

import re

from lrsg_mpi import Dirichlet, Mesh, PDEProblem, solve
from lrsg_mpi.output.summary_text import format_summary


def test_a_certain_negative_solution_that_was_asked_for_an_accuracy():
    mesh, sides = Mesh.box([[0, 1], [0, 1]], [2, 2]), {"left": Dirichlet(-3), "right": Dirichlet(1)}
    text = " ".join(format_summary(solve(PDEProblem(mesh, boundary=sides), accuracy=1e-2).as_dict()).split())
    assert re.search(r"converged: within the accuracy; true residual \S+ \(no bound was set\)", text)
    assert "max mean 1 min mean -3 " in text
    assert "nothing is random" in text
    assert "standard deviation" not in text
