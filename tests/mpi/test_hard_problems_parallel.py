import hard_problems
import pytest

pytestmark = pytest.mark.mpi


def test_kelvin_gives_the_spread_that_celsius_does(comm):
    hard_problems.check_offset(293, comm)


def test_stretched_cells_get_a_stronger_preconditioner(comm):
    hard_problems.check_stretched_cells(comm)


def test_recirculation_converges(comm):
    hard_problems.check_recirculation(comm)
