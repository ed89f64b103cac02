"""Problem files: every key, the forms that people save, and the messages for slips."""

import re
import shutil

import meshio
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from pde_support import MESHES, direct, galerkin

from lrsg_mpi import (
    Beta,
    Dirichlet,
    Flux,
    InputError,
    Integral,
    Mesh,
    Options,
    PDEProblem,
    PointValue,
    RandomField,
    Term,
    TruncatedNormal,
    read_problem,
    solve,
)
from lrsg_mpi.cli.main import main

TEXT = """\
[mesh]
file = "mes pièces/plaque.msh"
refine = 1
[equation]
source = "1 + x^2"
wind = [1.0, "y"]
reaction = { "acier trempé" = 2.0 }
[[equation.source_term]]
name = "débit"
shape = "x < 1"
distribution = "truncated-normal"
mean = 1.0
std = 0.5
range = [0.0, 3.0]
[diffusion]
mean = 2.0
[diffusion.field]
covariance = "gaussian"
sigma = 0.1
length = [3.0, 2.0]
terms = 2
[[diffusion.term]]
name = "inclusion"
shape = { 12 = 1.0 }
distribution = "beta"
alpha = 2.0
beta = 3.0
range = [-0.5, 0.2]
[boundary."entrée"]
dirichlet = 1.0
[boundary.3]
flux = 1.0
[[quantity]]
name = "centre"
point = [0.5, 0.5]
[[quantity]]
name = "total"
weight = 1.0
[chaos]
degree = 1
[solver]
tol = 1e-6
method = "full"
max-rank = 40
"""


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files") / "études 2"
    (folder / "mes pièces").mkdir(parents=True)
    shutil.copy(MESHES / "plate-41.msh", folder / "mes pièces" / "plaque.msh")

    def save(text, encoding="utf-8"):
        (folder / "problème.toml").write_bytes(text.encode(encoding))
        return folder / "problème.toml"

    return save


@pytest.fixture(scope="module")
def expected():
    return direct(
        PDEProblem(
            Mesh.read(MESHES / "plate-41.msh").refined(),
            diffusion=2,
            field=RandomField("gaussian", 0.1, (3, 2), terms=2),
            terms=[Term("inclusion", lambda x, y: x > 1, Beta(2, 3, -0.5, 0.2))],
            source=lambda x, y: 1 + x**2,
            source_terms=[Term("débit", lambda x, y: x < 1, TruncatedNormal(1, 0.5, 0, 3))],
            wind=[1, lambda x, y: y],
            reaction=lambda x, y: 2 * (x < 1),
            boundary={"2": Dirichlet(1), "3": Flux(1)},
            quantities=[PointValue("centre", [0.5, 0.5]), Integral("total")],
            degree=1,
        )
    )


FORMS = {
    "clean": (TEXT, "utf-8"),
    "mark": (TEXT.replace("\n", "\r\n"), "utf-8-sig"),
    "utf-16": (TEXT, "utf-16"),
    "utf-16 without a mark": (TEXT, "utf-16-le"),
    "code page": (TEXT, "cp1252"),
    "capitals": (TEXT.upper().replace("MES PIÈCES/PLAQUE.MSH", "mes pièces/plaque.msh"), "utf-8"),
    "integers": (re.sub(r"(\d)\.0\b", r"\1", TEXT), "utf-8"),
    "floats": (re.sub(r"(refine|terms|degree|max-rank) = \d+", r"\g<0>.0", TEXT), "utf-8"),
    "constants": (TEXT.replace("sigma = 0.1", 'sigma = "1/10"'), "utf-8"),
    "separators": (TEXT.replace("max-rank", "max_rank").replace("source_term", "source-term"), "utf-8"),
    "backslash": (TEXT.replace('"mes pièces/plaque.msh"', r"'mes pièces\plaque.msh'"), "utf-8"),
    "decomposed": (TEXT.replace("è", "e\u0300").replace("é", "e\u0301"), "utf-8"),
    "no-break spaces": (TEXT.replace(" = ", " =\u00a0"), "utf-8"),
    "bare name": (TEXT.replace('"entrée"', "entrée"), "utf-8"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_problem_that_the_library_builds(write, expected, form):
    problem = read_problem(write(*FORMS[form]))
    assert direct(problem) == pytest.approx(expected, abs=1e-12)
    assert problem.options == Options(tol=1e-6, method="full", max_rank=40)


def test_variables_are_ordered_and_the_degree_can_be_replaced(write):
    parts = galerkin(read_problem(write(TEXT), degree=2))
    assert [variable.name for variable in parts.chaos.variables] == ["xi1", "xi2", "inclusion", "débit"]
    assert parts.chaos.degree == 2 and list(parts.quantities) == ["centre", "total"]


BOX = "box = [[0, 1], [0, 1]]\ncells = "
FILE = 'file = "mes pièces/plaque.msh"'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[chaos]", "[choas]", "choas is an unknown key. Did you mean 'chaos'"),
        (
            "sigma",
            "sgima",
            r"diffusion.field.sgima is an unknown key. Did you mean 'sigma'.*covariance, sigma",
        ),
        ("sigma = 0.1", "", "diffusion.field.sigma is missing"),
        ("sigma = 0.1", "sigma = 0.1\nSigma = 0.2", "given twice"),
        ("sigma = 0.1", "sigma = nan", "diffusion.field: sigma must be a finite"),
        ("sigma = 0.1", "sigma = 0,1", "line 19.*decimals with a point"),
        ("sigma = 0.1", "sigma = .1", "digit on both sides"),
        ('"gaussian"', "\u201cgaussian\u201d", "curly quotes"),
        ('"gaussian"', "gaussian", "in quotes"),
        ("s/plaque", "s\\plaque", "forward slashes"),
        ("plaque", "plaqe", "mesh.file: there is no file.*Did you mean 'plaque.msh'"),
        ("mes pièces/plaque.msh", "problème.toml", "mesh.file: .*must end in"),
        ("refine = 1", BOX + "[2, 2]", "either box or file. Keep one"),
        ("refine = 1", "cells = [2, 2]", "mesh.cells belongs to a box"),
        ("refine = 1", "refine = 19", "mesh: .*limit|would not fit"),
        ("refine = 1", "quadrature = 1", "quadrature must be a whole number from 2"),
        (FILE, BOX + "[2, 2, 2]", "cells has 3 entries but box has 2"),
        (FILE, BOX + "[2, 2.5]", "cells must be a whole number"),
        (FILE, BOX + "[1000000, 1000000]", "limit"),
        (FILE, "box = [[1, 0], [0, 1]]\ncells = 2", "lower end first"),
        ('"entrée"', "entree", "boundary.entree: .*Did you mean 'entrée'.*walls"),
        ("flux = 1.0", "flux = 1.0\ndirichlet = 0", "boundary.3 needs either dirichlet or flux"),
        ("[boundary.3]", "[boundary]", "must name its parts"),
        ("mean = 2.0", "mean = -2.0", "diffusion.mean.*Make it positive"),
        ("mean = 2.0", "mean = inf", "diffusion.mean must be a finite"),
        ("mean = 2.0", "mean = true", "diffusion.mean must be a finite"),
        ("mean = 2.0", "mean = [1, 2, 3, 4]", "a list is a tensor"),
        ("x^2", "9**9**9", "equation.source: .*not finite"),
        ("alpha = 2.0", "", r"diffusion.term\[1\]: .*alpha"),
        ("[0.5, 0.5]", "[3, 0.5]", r"quantity\[centre\].point: .*outside"),
        ('"total"', '"centre"', "Two quantities"),
        ("degree = 1", "degree = -1", "chaos.degree must be"),
        ("tol = 1e-6", "tol = 0", "solver: tol must be positive"),
        ("[chaos]", "[system]\n[chaos]", "mesh would have no effect"),
        ("[0.5, 0.5]", "[" * 5000 + "]" * 5000, "nested deeper"),
        ("[0.5, 0.5]", "[" * 40 + "]" * 40, "nested deeper"),
        ("tol", "a." * 100_000 + "b", "nested deeper"),
        ("40", "4" * 5000, "not valid TOML"),
        ("[chaos]", "#" * 2_000_000, "larger than the limit"),
        ("[chaos]", "\0", "not a text file"),
    ],
    ids=lambda text: ascii(text[:24]),
)
def test_slips_get_a_message_with_the_file_and_the_key(write, old, new, message):
    path = write(TEXT.replace(old, new))
    with pytest.raises(InputError, match=message) as caught:
        galerkin(read_problem(path))
    assert str(caught.value).startswith(f"{path}: ") and str(caught.value).count(str(path) + ": ") <= 2
    assert "\n" not in str(caught.value)


def test_bad_input_exits_with_two_and_one_message(write, capsys):
    assert main(["solve", str(write(TEXT.replace("[0.5, 0.5]", "[3, 0.5]")))]) == 2
    output = capsys.readouterr()
    assert output.out == "" and output.err.count("outside the mesh") == 1 and "Traceback" not in output.err


def test_a_bare_system(write):
    folder = write("").parent
    matrices = {
        "K0": np.diag([2.0, 4.0]),
        "G0": np.diag([1.0, 5.0]),
        "f": [[2.0], [8.0]],
        "g": [[1.0], [5.0]],
    }
    for name, matrix in matrices.items():
        scipy.io.mmwrite(folder / f"{name}.mtx", np.array(matrix))
    text = '[system]\nk = ["K0.mtx"]\nF = "f.mtx"\nG = ["G0.mtx"]\ng = "g.mtx"\n'
    assert direct(read_problem(write(text))) == pytest.approx(np.array([[1, 1], [2, 2]]))
    with pytest.raises(InputError, match="degree would have no effect"):
        read_problem(write(text), degree=2)
    with pytest.raises(InputError, match=r"system\.K: there is no file"):
        read_problem(write(text.replace("K0", "K9")))


VALUES = [
    *("0", "-1", "3", "0.5", "1e300", "1e-300", "nan", "true", "9" * 400, "1979-05-27", '""', '"x"', '"1/x"'),
    *('"\\u0000"', "[]", "[1]", "[1, 2]", '["x", {}]', "[[0, 1], [0, 1]]", "[[1], 2]", "{}", "{ all = 1 }"),
    *("{ all = [1] }", "{ all = { all = 1 } }", "[{ a = 1 }]"),
]
LINES = TEXT.replace("refine = 1", "refine = 0").splitlines()


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(st.integers(0, len(LINES) - 1), st.sampled_from([None, *VALUES]), st.booleans())
def test_any_one_change_gives_a_finite_system_or_a_message(write, index, value, on_a_box):
    lines = list(LINES)
    lines[index] = "" if value is None else f"{lines[index].split(' = ')[0].strip('[]')} = {value}"
    text = "\n".join(lines)
    if on_a_box:
        text = re.sub(
            '"acier trempé"|12(?= =)', "all", text.replace("file = ", "box = ").replace("refine", "cells")
        )
        text = text.replace('"mes pièces/plaque.msh"', "[[0, 2], [0, 1]]").replace("cells = 0", "cells = 3")
        text = text.replace('"entrée"', "left").replace("boundary.3", "boundary.right")
    path = write(text)
    try:
        system = galerkin(read_problem(path)).system
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
    else:
        assert np.isfinite(system.values.table).all() and np.isfinite(system.rhs_y).all()


def test_a_second_file_of_tags_the_order_a_turned_field_and_an_adapted_mesh(tmp_path):
    box = Mesh.box([(0, 2), (0, 1)], 2, cell_type="triangle")
    meshio.write_points_cells(tmp_path / "plate.xdmf", box.points, box.cells)
    sides = {"line": [[0, 3], [3, 6], [2, 5], [5, 8]]}
    meshio.write_points_cells(tmp_path / "facets.xdmf", box.points, sides, cell_data={"tag": [[1, 1, 2, 2]]})
    text = (
        'mesh = { file = "plate.xdmf", boundaries = "facets.xdmf", order = 2 }\n'
        "boundary.1.dirichlet = 4\n"
        "boundary.2.convection = 0.5\n"
        'quantity = [{ name = "de\u0301bit", outflow = 2 }]\n'
        "solver = { accuracy = 1e-3, adapt-mesh = true }\n"
    )
    (tmp_path / "plate.toml").write_text(text, "utf-8")
    solution = solve(read_problem(tmp_path / "plate.toml"))
    assert solution.converged and solution.errors["mesh"] is not None and len(solution.mean()) == 25
    assert solution.quantities["d\u00e9bit"].mean() == pytest.approx(1)

    keys = 'kind = "lognormal"\ncovariance = "matern"\nsmoothness = 1.5\nsigma = 1.0\n'
    keys += "length = [3, 1]\nangle = 30"
    (tmp_path / "plate.toml").write_text(f"{text}[diffusion.field]\n{keys}", "utf-8")
    field = RandomField("matern", 1.0, [3, 1], smoothness=1.5, kind="lognormal", angle=30)
    assert read_problem(tmp_path / "plate.toml").model.random_field.describe() == field.describe()
