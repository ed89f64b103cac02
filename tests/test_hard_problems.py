import hard_problems
import pytest


@pytest.mark.parametrize(("wall", "method"), [(0, "multilevel"), (293, "multilevel"), (293, "full")])
def test_kelvin_gives_the_spread_that_celsius_does(wall, method):
    hard_problems.check_offset(wall, method=method)


@pytest.mark.parametrize("method", ["multilevel", "full"])
def test_stretched_cells_get_a_stronger_preconditioner(method):
    hard_problems.check_stretched_cells(method=method)


def test_recirculation_converges():
    hard_problems.check_recirculation()


def test_a_tolerance_that_hides_the_spread_is_warned_of():
    hard_problems.check_warning_of_an_unresolved_spread()
