"""Mistakes that a newcomer makes get a message with the cure."""

import pytest

from lrsg_mpi import InputError, read_problem, solve

PLATE = "[mesh]\nbox = [[0, 1], [0, 1]]\ncells = 6\n[equation]\nsource = 1\n[boundary.left]\ndirichlet = 0\n"
FIELD = '[diffusion.field]\ncovariance = "gaussian"\nsigma = 0.7\nlength = 0.5\nterms = 4\n'
POINT = 'name = "a"\npoint = [0.5, 0.5]\n'


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        ("[boundary.right]\nneumann = 3\n", "Did you mean 'flux'"),
        ('[variables]\nT = { distribution = "normal", mean = 268, sigma = 4 }\n', "Did you mean 'std'"),
        (f"[quantity]\n{POINT}[[quantity]]\n{POINT}", "double brackets"),
        (f"[diffusion]\ncoefficient = 1e-6\n{FIELD}", 'kind = "lognormal"'),
    ],
)
def test_the_message_names_the_cure(mistake, cure, tmp_path):
    (tmp_path / "plate.toml").write_text(PLATE + mistake)
    with pytest.raises(InputError, match=cure):
        solve(read_problem(tmp_path / "plate.toml"))
