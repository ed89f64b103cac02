"""Second-order cells converge with the third order on any number of processes."""

import pytest
from mesh_support import SECOND_ORDER
from order_support import observed_order

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_third_order_in_l2(comm, kind, curved):
    order = observed_order(kind, curved=curved, comm=comm, cells=6 if kind in SECOND_ORDER[:2] else 3)
    assert 2.75 < order < 3.3
