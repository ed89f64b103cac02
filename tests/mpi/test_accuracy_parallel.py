import pytest
from accuracy_checks import TRUTH, check_case, check_penalty_rows
from accuracy_study import trial


@pytest.mark.parametrize("name", TRUTH)
@pytest.mark.parametrize("accuracy", [None, 2e-3])
def test_hidden_errors_are_found(comm, name, accuracy):
    check_case(name, comm, accuracy)


def test_penalty_rows_hide_no_spread(comm):
    check_penalty_rows(comm)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_random_problems(comm, seed):
    found = trial(seed, comm=comm)
    assert found.solution.converged and not found.is_silently_wrong


@pytest.mark.parametrize("seed", [1, 2, 6])
def test_rehearsed_random_problems(comm, seed, rehearsing):
    found = trial(seed, comm=comm)
    assert found.solution.converged and found.error < found.accuracy
    assert found.solution.as_dict()["seconds"]["coarse"] > 0
