"""A user's program for the first release: every public name, member, argument, flag and key.

It runs unchanged against that release, so add nothing newer to it. `python tests/release_program.py` runs
all its parts, each in an empty folder.
"""

import contextlib
import io
import json
import os
import signal
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import lrsg_mpi as lrsg
from lrsg_mpi.cli.main import main

PLATE = Path(__file__).resolve().parent / "meshes" / "plate-41.msh"
NAMES = """Beta ConvectionDiffusion Diffusion Dirichlet Flux InputError Integral Interrupted MatrixProblem
Mesh Normal Options PDEProblem PointValue Quantity RandomField Solution Status Tensor Term TruncatedNormal
Truncation Uniform __version__ load read_problem solve verify"""

# The shape of a JSON value: a type, a tuple of alternatives, a list of one shape, or an object's keys.
NULL = type(None)
OPTIONS = {"tol": float, "method": str, "backend": str, "petsc_options": str} | dict.fromkeys(
    ["coarse_level", "restart", "max_rank", "max_iterations"], (int, NULL)
)
SUMMARY = {
    **dict.fromkeys(["title", "status", "reason", "method", "backend"], str),
    **dict.fromkeys(["residual", "tol", "storage_ratio", "max_mean", "max_variance"], float),
    **dict.fromkeys(["iterations", "rank", "working_rank", "n_x", "n_xi", "terms", "degree"], int),
    **dict.fromkeys(["processes", "peak_memory_bytes"], int),
    **dict.fromkeys(["energy", "variance_captured"], (float, NULL)),
    "converged": bool,
    "coarse_level": (int, NULL),
    "history": [{"iteration": int, "rank": int, "residual": float}],
    "options": OPTIONS,
    "seconds": dict.fromkeys(["assembly", "preconditioner", "solve", "total"], float),
    "quantities": dict,
    "variables": [str],
    "notes": [str],
    "warnings": [str],
}
QUANTITY = {"mean": float, "std": float, "sobol_first": [float], "sobol_total": [float]}
ESTIMATE = dict.fromkeys(["value", "error", "low", "high"], float)
REPORT = SUMMARY | {
    "sampling": {"samples": int, "seed": int},
    "influence": [{"name": str, "sobol_first": float, "sobol_total": float}],
}
SAMPLED_QUANTITY = QUANTITY | {
    "exceedance": [ESTIMATE | {"limit": float}],
    "below": [ESTIMATE | {"limit": float}],
    "quantiles": [ESTIMATE | {"probability": float}],
}
VERIFICATION = {
    **dict.fromkeys(["error", "residual", "stored_residual", "tol"], float),
    "passed": bool,
    "faults": [str],
    "samples": [{"parameters": [float], "error": float, "from_degree": float, "from_tol": float}],
    "change": (str, NULL),
    "advice": str,
}
DOCTOR = {"healthy": bool, "findings": [dict.fromkeys(["topic", "text", "verdict", "remedy"], str)]}

BOX_FILE = """
title = "Every key"
chaos = { degree = 1 }
mesh = { box = [[0, 1], [0, "2/2"]], cells = [3, 3], cell-type = "triangle", refine = 1, quadrature = 3 }
boundary = { left = { dirichlet = "y" }, right = { flux = 1 } }
quantity = [{ name = "centre", point = [0.5, 0.5] }, { name = "total", weight = "1 + x" }]

[equation]
source = "where(x < 0.5, 1, 2)"
reaction = 0.5
wind = [1, "x"]
source_term = [{ name = "load", shape = 1, distribution = "normal", mean = 1, std = 0.2 }]

[diffusion]
mean = { all = 2 }
field = { covariance = "matern", smoothness = 1.5, sigma = 0.1, length = [2, 1], terms = 2 }
term = [
    { shape = "x", distribution = "uniform", range = [-0.1, 0.1] },
    { name = "b", shape = 0.1, distribution = "beta", alpha = 2, beta = 3, range = [0, 1] },
    { name = "t", shape = "y", distribution = "truncated-normal", mean = 0, std = 0.1, range = [-0.2, 0.2] },
]

[solver]
tol = 1e-6
method = "multilevel"
restart = 6
max-rank = 7
max-iterations = 100
backend = "serial"
petsc-options = ""
"""
MESH_FILE = f"""
mesh = {{ file = '{PLATE}' }}
equation = {{ source = 1 }}
diffusion.field = {{ covariance = "separable-exponential", sigma = 0.01, length = 20, variance = 0.9 }}
boundary.all.dirichlet = 0
"""


def check(value, shape, where="JSON"):
    if isinstance(shape, dict):
        for key, inner in shape.items():
            assert key in value, f"{where} lacks {key}"
            check(value[key], inner, f"{where}.{key}")
    elif isinstance(shape, list):
        check(value, list, where)
        for item in value:
            check(item, shape[0], f"{where}[]")
    else:
        assert type(value) in (shape if isinstance(shape, tuple) else (shape,)), f"{where} is {value!r}"


def command(line, status=0):
    """What `lrsg LINE` prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            code = main(line.split())
        except SystemExit as end:
            code = end.code
    assert code == status, f"lrsg {line} ended with {code}"
    return printed.getvalue()


def raises(kind, action):
    try:
        action()
    except kind:
        return True
    return False


def small_benchmark():
    return lrsg.Diffusion(level=3, corr_length=2.0, sigma=0.1, terms=3, degree=2)


def names():
    assert set(NAMES.split()) <= set(lrsg.__all__)
    assert all(getattr(lrsg, name) for name in NAMES.split())
    assert lrsg.__version__ in command("--version")
    for value in ("converged", "max-iterations", "max-rank", "stagnated"):
        assert lrsg.Status[value.upper().replace("-", "_")] == value
    assert raises(lrsg.InputError, lambda: lrsg.solve(small_benchmark(), tol=-1))


def distributions():
    by_keyword = [
        lrsg.Uniform(low=0, high=2),
        lrsg.Beta(alpha=2, beta=2, low=0, high=2),
        lrsg.Normal(mean=1, std=3),
        lrsg.TruncatedNormal(mean=1, std=3, low=0, high=2),
    ]
    by_place = [
        lrsg.Uniform(0, 2),
        lrsg.Beta(2, 2, 0, 2),
        lrsg.Normal(1, 3),
        lrsg.TruncatedNormal(1, 3, 0, 2),
    ]
    for law, same in zip(by_keyword, by_place, strict=True):
        assert law.describe() == same.describe()
        assert np.allclose([law.expectation, *law.quantile(np.array([0.5]))], 1)
        assert law.deviation > 0 and law.support[0] < 1 < law.support[1] and len(law.recurrence(2)) == 2
    uniform, beta, normal = lrsg.Uniform(), lrsg.Beta(2, 3), lrsg.Normal()
    assert (uniform.low, uniform.high, normal.mean, normal.std) == (-1, 1, 0, 1)
    assert (beta.alpha, beta.beta, beta.low, beta.high) == (2, 3, 0, 1)
    field = lrsg.RandomField("matern", 0.1, 2.0, 3, None, 1.5)
    assert (field.covariance, field.sigma, field.terms, field.smoothness) == ("matern", 0.1, 3, 1.5)
    assert lrsg.RandomField(covariance="gaussian", sigma=1, length=[1, 2], variance=0.9).variance == 0.9
    assert field.describe()["covariance"] == "matern" and np.all(np.array(field.length) == 2)


def meshes():
    box = lrsg.Mesh.box(bounds=[[0, 1]] * 3, cells=1, cell_type="tetra")
    assert box.points.shape == (8, 3) and box.cells["tetra"].shape == (6, 4)
    assert {"left", "right", "bottom", "top", "front", "back"} <= set(box.boundaries)
    assert lrsg.Mesh.read(path=PLATE).regions
    square = lrsg.Mesh(
        points=[[0, 0], [1, 0], [1, 1], [0, 1]],
        cells={"triangle": [[0, 1, 2], [0, 2, 3]]},
        regions={"lower": [0], "upper": [False, True]},
        boundaries={"inlet": lambda x, y: x == 0, "floor": [[0, 1]], "corner": [2]},
    )
    assert len(square.refined(times=2).points) == 25 and len(square.refined().points) == 9
    assert set(square.regions) >= {"lower", "upper"} and set(square.boundaries) >= {
        "inlet",
        "floor",
        "corner",
    }


def own_problem():
    return lrsg.PDEProblem(
        mesh=lrsg.Mesh.box([(0, 2), (0, 1)], [6, 4]),
        diffusion=lambda x, y: 1 + x * y,
        field=lrsg.RandomField("exponential", sigma=0.05, length=2.0, terms=1),
        terms=[lrsg.Term(name="a", shape="0.1 * x", distribution=lrsg.Beta(2, 2))],
        source=np.ones(35),
        source_terms=[lrsg.Term("load", np.ones(24))],
        wind=[1, "y"],
        reaction={"all": 0.1},
        boundary={"left": lrsg.Dirichlet(value=1), "top": lrsg.Dirichlet(), "right": lrsg.Flux(value=1)},
        quantities=[lrsg.PointValue(name="p", point=[1, 0.5]), lrsg.Integral(name="total", weight="x")],
        degree=2,
        quadrature=3,
        title="Own",
    )


def solution_members():
    problem = own_problem()
    solution = lrsg.solve(problem, tol=1e-7)
    assert isinstance(solution, lrsg.Solution) and problem.title == "Own"
    check(
        json.loads(json.dumps(solution.as_dict(), allow_nan=False)), SUMMARY | {"quantities": {"p": QUANTITY}}
    )
    assert solution.converged and solution.status is lrsg.Status.CONVERGED and solution.reason
    assert solution.residual <= 1e-7 and solution.iterations > 0
    assert all(step.iteration >= 0 and step.rank >= 0 and step.residual >= 0 for step in solution.history)
    assert solution.y.shape == (solution.n_x, solution.rank) and solution.z.shape == (10, solution.rank)
    full = solution.y @ solution.z.T
    assert np.allclose(solution.mean(), full[:, 0])
    assert np.allclose([solution.variance(), solution.std() ** 2], np.sum(full[:, 1:] ** 2, axis=1))
    assert list(solution.nodes) == list(range(35)) and solution.points().shape == (35, 2)
    assert list(solution.variables) == ["xi1", "a", "load"] and solution.variables["a"].expectation == 0.5
    assert solution.sobol_first().shape == solution.sobol_total().shape == (35, 3)
    rows = solution.sample_parameters(count=4, seed=1)
    assert solution.evaluate(parameters=rows).shape == (4, 35)
    assert solution.evaluate({"xi1": 0, "a": 0.5, "load": 0}).shape == (35,)

    centre = solution.at(place=(1, 0.5))
    assert isinstance(centre, lrsg.Quantity) and solution.quantities["p"].name == "p"
    assert np.allclose([centre.coefficients, solution.at(17).coefficients], full[17])
    assert np.isclose(centre.mean(), solution.quantities["p"].mean())
    variances = [centre.variance(), centre.covariance(other=centre), solution.covariance(other=centre)[17]]
    assert np.allclose(variances, centre.std() ** 2)
    assert np.allclose(solution.covariance(17), solution.covariance((1, 0.5)))
    assert np.all(centre.sobol_first() <= centre.sobol_total() + 1e-12)
    assert np.allclose(centre.evaluate(parameters=rows), centre.sample(count=4, seed=1))
    for value, error, low, high in [
        centre.exceedance(limit=centre.mean(), below=True, samples=500, seed=1),
        centre.quantile(probability=0.5, samples=500, seed=1),
        centre.density(values=centre.mean(), samples=500, seed=1),
    ]:
        assert low <= value <= high and error > 0

    solution.save(path="own.h5", force=True)
    assert np.allclose(lrsg.load(path="own.h5").mean(), solution.mean())
    solution.export(path="own.vtu", fields={"extra": solution.mean()}, force=True)
    assert b"extra" in Path("own.vtu").read_bytes()
    verdict = lrsg.verify(path="own.h5", samples=1, seed=1, comm=None)
    assert verdict.passed and not verdict.faults and all(hasattr(verdict, key) for key in VERIFICATION)
    assert all(hasattr(verdict.samples[0], key) for key in VERIFICATION["samples"][0])


class KeepEverything(lrsg.Truncation):
    calls = 0

    def basis(self, tensor, current):
        self.calls += 1
        identity = np.eye(tensor.shape[1])
        assert isinstance(tensor, lrsg.Tensor) and len(current) == len(identity)
        assert tensor.transpose_times(tensor.times(identity, dtype=np.float64)).shape == identity.shape
        assert len(tensor.singular_directions()) == 2
        return identity


def solve_arguments():
    problem, lines, truncation = small_benchmark(), [], KeepEverything()
    assert (problem.level, problem.corr_length, problem.sigma, problem.terms, problem.degree) == (
        3,
        2,
        0.1,
        3,
        2,
    )
    assert lrsg.ConvectionDiffusion(level=3, corr_length=2.0, sigma=0.1, terms=3, degree=2, nu=0.1).nu == 0.1
    assert (problem.options.tol or 1e-5, lrsg.Options().method) == (1e-5, "multilevel")
    given = {
        "tol": 1e-6,
        "method": "lrp",
        "coarse_level": 2,
        "restart": 5,
        "max_rank": 10,
        "max_iterations": 40,
    }
    options = lrsg.Options(**given, backend="serial", petsc_options="")
    assert given.items() <= options.as_dict().items() and all(hasattr(options, key) for key in OPTIONS)
    solution = lrsg.solve(
        problem=problem,
        options=options,
        comm=None,
        truncation=truncation,
        progress=lambda text, share: lines.append(text),
    )
    assert solution.converged and truncation.calls and lines
    for method in ("multilevel", "lrp", "lrp-svd", "pgd", "full"):
        assert np.allclose(lrsg.solve(problem, method=method, tol=1e-4).mean(), solution.mean(), atol=1e-4)
    assert lrsg.solve(problem, tol=1e-9, max_rank=2).status == "max-rank"

    def stop(text, share):
        if Path("run.checkpoint").exists():
            os.kill(os.getpid(), signal.SIGTERM)

    saving = {"tol": 1e-10, "checkpoint": "run.checkpoint", "checkpoint_interval": 0}
    assert raises(lrsg.Interrupted, lambda: lrsg.solve(problem, progress=stop, **saving))
    assert lrsg.solve(problem, **saving).converged


def bare_systems():
    stiffness = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (9, 9)).tocsr()
    coupling = np.array([[0, 1], [1, 0]]) / np.sqrt(3)
    arrays = {"K0": stiffness, "K1": 0.2 * stiffness, "f": np.ones((9, 1))}
    arrays |= {"G0": np.eye(2), "G1": coupling, "g": np.eye(2)[:, :1]}
    for name, array in arrays.items():
        scipy.io.mmwrite(f"{name}.mtx", array)
    system = '[system]\nK = ["K0.mtx", "K1.mtx"]\nf = "f.mtx"\n'
    Path("plain.toml").write_text(system + "[chaos]\ndegree = 1\n")
    Path("own.toml").write_text(system + 'G = ["G0.mtx", "G1.mtx"]\ng = "g.mtx"\n')
    terms = [stiffness, "K1.mtx"]
    exact = np.linalg.solve(stiffness.toarray(), np.ones(9)) / (1 - 0.04 / 3)
    for problem in [
        lrsg.MatrixProblem(terms, np.ones(9), None, None, 1),
        lrsg.MatrixProblem(K=terms, f=np.ones(9), G=[np.eye(2), coupling], g=[1, 0], degree=3),
        lrsg.read_problem("plain.toml"),
        lrsg.read_problem("own.toml"),
    ]:
        assert np.allclose(lrsg.solve(problem, tol=1e-9).mean(), exact)


def problem_files():
    Path("box.toml").write_text(BOX_FILE)
    summary = lrsg.solve(lrsg.read_problem("box.toml")).as_dict()
    assert summary["variables"] == ["xi1", "xi2", "term1", "b", "t", "load"]
    assert (summary["title"], summary["n_x"], summary["n_xi"], summary["tol"]) == ("Every key", 49, 7, 1e-6)
    assert summary["converged"] and list(summary["quantities"]) == ["centre", "total"]
    Path("coarse.toml").write_text(BOX_FILE + "coarse-level = 2\n")
    assert lrsg.read_problem("coarse.toml").options.coarse_level == 2
    Path("mesh.toml").write_text(MESH_FILE)
    summary = lrsg.solve(lrsg.read_problem(path="mesh.toml", degree=1)).as_dict()
    assert summary["converged"] and summary["degree"] == 1 and summary["variance_captured"] >= 0.9


def solve_command():
    benchmark = "--level 3 --corr-length 2 --sigma 0.1 --terms 2 --degree 2"
    solver = "--tol 1e-6 --method lrp --coarse-level 2 --restart 5 --max-rank 6 --max-iterations 40"
    files = "-o out.h5 --force --checkpoint run --checkpoint-interval 100"
    line = f"solve diffusion {benchmark} {solver} --backend serial --petsc-options= {files} --json --quiet"
    summary = json.loads(command(line))
    check(summary, SUMMARY | {"energy": float, "variance_captured": float, "coarse_level": int})
    assert (summary["n_x"], summary["n_xi"], summary["options"]["restart"]) == (81, 6, 5)
    assert command(f"convection-diffusion {benchmark} --nu 1/10 --backend serial -q")
    command(f"solve diffusion {benchmark} --backend serial -o out.h5", status=2)
    stopped = command(f"{benchmark} --backend serial --tol 1e-12 --max-iterations 1 --json", status=3)
    assert json.loads(stopped)["status"] == "max-iterations"


def result_commands():
    lrsg.solve(own_problem()).save("r.h5")
    chosen, drawn = "--quantity p --point 0.5,0.5 --node 9", "--samples 200 --seed 1"
    assert "Own" in command("report r.h5")
    report = json.loads(command(f"report r.h5 --json --exceed 1 --below 1 --quantile 0.5 {drawn} {chosen}"))
    check(report, REPORT | {"quantities": {"p": SAMPLED_QUANTITY}})
    assert len(report["quantities"]) == 3
    command(f"sample r.h5 -o rows.csv --force --samples 2 --seed 1 {chosen}")
    assert Path("rows.csv").read_text().startswith("xi1,a,load,p,")
    Path("given.csv").write_text("load;a;xi1\n0,5;0,25;1\n")
    heading, row = command("sample r.h5 --parameters given.csv --decimal comma").splitlines()
    assert heading == "xi1,a,load,p,total" and [float(cell) for cell in row.split(",")[:3]] == [1, 0.25, 0.5]
    command(f"export r.h5 a.vtu --force --samples 1 --seed 1 {chosen}")
    command("export r.h5 a.xdmf --parameters rows.csv --decimal point")
    for field in ("mean", "std", "sobol_first_a", "sobol_total_a", "realisation_1", "covariance_p"):
        assert f'"{field}"'.encode() in Path("a.vtu").read_bytes()
    assert "realisation_2" in Path("a.xdmf").read_text() and Path("a.xdmf.h5").exists()
    check(json.loads(command("verify r.h5 --json --samples 1 --seed 1")), VERIFICATION)


def plot_command():
    cube = lrsg.Mesh.box([[0, 1]] * 3, 2)
    terms, boundary = [lrsg.Term("a", 0.1)], {"left": lrsg.Dirichlet()}
    lrsg.solve(
        lrsg.PDEProblem(cube, terms=terms, source=1, boundary=boundary, quantities=[lrsg.Integral("p")])
    ).save("r.h5")
    panels = "mean std density sobol history singular-values field-sobol"
    chosen = "--quantity p --point 0.5,0.5,0.5 --node 2"
    command(f"plot r.h5 -o a.svg --force --show {panels} --slice z=0.5 --samples 200 --seed 1 {chosen}")
    assert "<svg" in Path("a.svg").read_text()


PARTS = [
    names,
    distributions,
    meshes,
    solution_members,
    solve_arguments,
    bare_systems,
    problem_files,
    solve_command,
    result_commands,
    plot_command,
]

if __name__ == "__main__":
    for part in PARTS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            part()
        print(part.__name__, "works")
