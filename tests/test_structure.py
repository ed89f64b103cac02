"""Imports point one way."""

import ast
from pathlib import Path

import lrsg_mpi

LAYERS = [
    "__main__",
    "cli",
    "api",
    "verification",
    "solution",
    "output",
    "storage",
    "mesh_adaptivity",
    "adaptivity",
    "results",
    "solvers",
    "problem_files",
    "systems",
    "problems",
    "readers",
    "fem",
    "expressions",
    "stochastic",
    "linalg",
    "kernels",
    "backends",
]
PACKAGE = Path(lrsg_mpi.__file__).parent


def imports():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield part, path.name, node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from ((part, path.name, alias.name.split(".")) for alias in node.names)


def depth(part):
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


def test_no_layer_imports_one_above_it():
    own = [(part, file, name[1]) for part, file, name in imports() if name[0] == "lrsg_mpi" and name[1:]]
    assert len(own) > 100
    assert [entry for entry in own if entry[0] != "__init__" and depth(entry[2]) < depth(entry[0])] == []


def test_only_backends_and_the_doctor_touch_mpi_and_petsc():
    users = {(part, file) for part, file, name in imports() if name[0] in ("mpi4py", "petsc4py")}
    assert {user for user in users if user[0] != "backends"} <= {("cli", "diagnosis.py")}
