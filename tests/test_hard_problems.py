import hard_problems
import pytest


@pytest.mark.parametrize(("wall", "method"), [(0, "multilevel"), (293, "multilevel"), (293, "full")])
def test_kelvin_gives_the_spread_that_celsius_does(wall, method):
    hard_problems.check_offset(wall, method=method)


@pytest.mark.parametrize("method", ["multilevel", "full"])
@pytest.mark.parametrize("cells", [48, 64])
def test_stretched_cells_get_a_stronger_preconditioner(method, cells):
    hard_problems.check_stretched_cells(method=method, cells=cells)


def test_recirculation_converges():
    hard_problems.check_recirculation()


def test_a_loose_tolerance_does_not_hide_the_spread():
    hard_problems.check_spread_under_a_loose_tolerance()
