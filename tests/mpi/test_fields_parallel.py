"""A field's expansion, its exponential and separated expressions are the same on all processes."""

import numpy as np
import pytest

from lrsg_mpi import RandomField, Uniform
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.expressions.separation import separate
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.exponential_field import ExponentialField

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("covariance", ["separable-exponential", "gaussian"])
def test_every_process_gets_what_one_alone_computes(comm, covariance):
    field = RandomField(covariance, 1, 0.8, 6, kind="lognormal")
    points = np.random.default_rng(0).random((200, 2))

    def values(group):
        bounds, places = (np.array([[0, 0], [1, 1]]), points) if group.is_root else (None, None)
        expansion = field.expand(group, None, None, bounds)
        fit = ExponentialField.fit(group, expansion.modes, places, 0.03)
        return np.hstack([expansion.evaluate(points), expansion.probes.evaluate(points), fit.shapes(points)])

    np.testing.assert_allclose(values(group_of(comm)), values(Group()), atol=1e-10)


def test_terms_are_in_one_order_although_each_process_hashes_text_in_its_own_way(comm):
    variables = [Variable(name, Uniform(1, 2)) for name in "abc"]
    expression = Expression("(a*y + sqrt(b)*x + sin(c)/a)**3 * cos(x + c) / (b + b*y)", "abc")
    assert len(set(comm.allgather(repr(separate(expression, variables))))) == 1
