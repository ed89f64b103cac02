"""One problem of each kind, whose results and checkpoints a release has stored in tests/data.

`python tests/release_problems.py FOLDER` writes them with the installed version.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import lrsg_mpi as lrsg

DATA = Path(__file__).parent / "data"
TOL = 1e-8


def callables(reaction=0.5, **degree):
    return lrsg.PDEProblem(
        lrsg.Mesh.box([[0, 1], [0, 2]], [6, 8]),
        diffusion=lambda x, y: 0.05 + 0.02 * x * y,
        terms=[lrsg.Term("a", lambda x, y: 0.02 * np.sin(3 * x), lrsg.TruncatedNormal(0, 0.5, -1, 1))],
        source=np.linspace(0, 1, 63),
        source_terms=[lrsg.Term("load", lambda x, y: x + y, lrsg.Normal(1, 0.2))],
        wind=[1, lambda x, y: x],
        reaction=reaction,
        boundary={"left": lrsg.Dirichlet(lambda x, y: y), "top": lrsg.Flux(0.1)},
        quantities=[lrsg.PointValue("p", [0.5, 1]), lrsg.Integral("moment", lambda x, y: x)],
        **degree,
    )


def spatial_matrices(size=40):
    difference = sp.diags([1.0, -1.0], [0, -1], (size + 1, size))
    x = np.linspace(0, 1, size + 1)
    return [(difference.T @ sp.diags(a) @ difference).tocsr() for a in (1 + x, 0.3 * x, 0.2 * np.cos(4 * x))]


def own_chaos():
    steps = [sp.diags([[0.5] * (6 - k)] * 2, [k, -k]) for k in (1, 2)]
    return lrsg.MatrixProblem(spatial_matrices(), np.ones(40), [sp.identity(6), *steps], np.eye(6)[0])


PROBLEMS = {
    "diffusion": partial(lrsg.Diffusion, level=3, corr_length=2, sigma=0.1, terms=4, degree=2),
    "convection": partial(lrsg.ConvectionDiffusion, level=4, nu=1 / 50, terms=3, degree=2),
    "field": lambda: lrsg.read_problem(DATA / "release-1" / "field.toml"),
    "callables": callables,
    "matrices": partial(lrsg.MatrixProblem, spatial_matrices(), f=np.ones(40)),
    "own-chaos": own_chaos,
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, create in PROBLEMS.items():
        lrsg.solve(create(), tol=TOL).save(folder / f"{name}.h5")
        unfinished = lrsg.solve(create(), tol=TOL, max_iterations=2, checkpoint=folder / f"{name}.checkpoint")
        assert not unfinished.converged
