"""The stacked Galerkin matrices of the estimates, against the plain ones."""

from types import SimpleNamespace

import numpy as np
import pytest

import lrsg_mpi as lrsg
from lrsg_mpi.adaptivity.couplings import Couplings
from lrsg_mpi.stochastic.chaos import Chaos, Variable
from lrsg_mpi.stochastic.factors import ONE, Factor
from lrsg_mpi.stochastic.index_sets import closure


@pytest.mark.parametrize("seed", range(4))
def test_they_are_the_galerkin_matrices_between_any_two_sets(seed):
    random = np.random.default_rng(seed)
    laws = [*[lrsg.Normal()] * 4, lrsg.Uniform(), lrsg.Beta(2, 5)]
    variables = tuple(Variable(f"v{number}", law) for number, law in enumerate(laws))
    test, trial = (
        Chaos(variables, closure(np.unique(np.vstack([[0] * 6, random.poisson(0.6, (5, 6))]), axis=0)))
        for _ in range(2)
    )
    factors = [ONE, *(Factor.germ(number) * (1.0 + number) for number in (5, 0, 4, 0))]
    factors += [Factor.germ(1) * Factor.germ(5), Factor.exponential(random.normal(0, 0.3, 4))]
    problem = SimpleNamespace(factors=factors, loads=SimpleNamespace(factors=[ONE]))
    matrices = [test.galerkin(factor, trial).toarray() for factor in factors]
    x, omega = random.normal(size=(trial.size, 3)), random.normal(size=(test.size, 2))
    spatial = random.normal(size=(len(factors), 4, 3))

    couplings = Couplings.between(problem, test, trial)
    expected = sum(matrix @ x @ small.T for matrix, small in zip(matrices, spatial, strict=True))
    assert couplings.apply(x, spatial) == pytest.approx(expected)
    assert couplings.sandwiched(x, omega) == pytest.approx(np.array([(m @ x).T @ omega for m in matrices]))
