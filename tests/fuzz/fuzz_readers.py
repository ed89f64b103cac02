"""Fuzz one reader with atheris, which must be installed. This is not part of the test suite.

    python tests/fuzz/fuzz_readers.py READER FOLDER [PROCESSOR_SECONDS]

A reader must return a result or raise InputError, without a warning. Each other way of failing leaves an
input and its traceback in FOLDER, and the run goes on. A hang or a crash ends it, and leaves its input too.
"""

import io
import itertools
import os
import random
import re
import resource
import signal
import sys
import time
import traceback
import warnings
from pathlib import Path

import atheris
import numpy as np
import scipy.io
import scipy.sparse as sp

sys.path.insert(0, str(Path(__file__).parents[1]))
with atheris.instrument_imports(include=["lrsg_mpi.readers", "lrsg_mpi.expressions", "lrsg_mpi.text"]):
    from lrsg_mpi.errors import InputError
    from lrsg_mpi.expressions.parser import Expression
    from lrsg_mpi.readers.matrix_input import load_matrix
    from lrsg_mpi.readers.mesh_files import read_grid
    from lrsg_mpi.readers.parameter_csv import read_parameters

MEMORY_BYTES = 3 * 2**30
HANG_SECONDS = 30  # the signal then ends the process, with the input still in FOLDER
EXTREMES = [
    str(n).encode() for n in (0, 1, -1, 0.5, 2**31 - 1, 2**63 - 1, 10**20, 1e308, 1e-320, "nan", "inf")
]
MESHES = Path(__file__).parents[1] / "meshes"


def stored(ending):
    return [path.read_bytes() for path in MESHES.rglob(f"*.{ending}")]


def from_vtk(ending, folder):
    from test_mesh_formats import VTK_FORMS, vtk_grid, write_with_vtk

    return [
        write_with_vtk(vtk_grid(model), folder / name, *settings.split()).read_bytes()
        for name, settings in VTK_FORMS
        for model in ("plane2", "pyramids")
        if name.endswith(ending)
    ]


def xdmf_seeds(folder):
    from test_mesh_formats import meshio_mesh

    meshio_mesh("plane", "tag").write(folder / "a.xdmf", data_format="XML")
    plain = (folder / "a.xdmf").read_text().replace("<Xdmf ", '<Xdmf xmlns:xi="i" ')
    more = """<Grid GridType="Collection"><Grid><xi:include xpointer="xpointer(//Grid[1]/*[self::Topology])"/>
    <Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
    <Set Name="s" SetType="Node"><DataItem Dimensions="2">0 5</DataItem></Set></Grid></Grid></Domain>"""
    return [plain.encode(), plain.replace("</Domain>", more).encode()]


def deck_seeds(ending):
    from test_deck_sets import NASTRAN, cae_deck

    if ending == "bdf":
        return [NASTRAN.replace("INCLUDE 'sets.bdf'", "SPC1,1,1,1,THRU,3\nSET3,4,ELEM,2").encode()]
    return [cae_deck("plane2", "1, 2, 0\n0, 0, 0, 0, 0, 1, 30").encode(), cae_deck("pyramids").encode()]


def exodus_seeds(folder):
    from mesh_file_support import solid_blocks
    from test_exodus_sets import write_exodus

    for model in ("plane2", "pyramids"):
        sides, nodes = {(1, "side"): [(1, 2)]}, {(2, "end"): [1, 2]}
        yield write_exodus(folder / "a.exo", *solid_blocks(model), sides, nodes).read_bytes()


def market_seeds():
    for matrix in (np.eye(3), sp.coo_matrix([[1.5, 2], [0, 3]]), sp.coo_matrix([[0, 2], [-2, 0]])):
        scipy.io.mmwrite(stream := io.BytesIO(), matrix)
        yield stream.getvalue()


def petsc_seeds():
    heads = ([1211216, 2, 2, 3, 2, 1, 0, 1, 1], [1211214, 3], [1211216, 3, 1, -1])
    return [np.array(h, f">i{n}").tobytes() + np.ones(3, ">f8").tobytes() for h in heads for n in (4, 8)]


def evaluate(path):
    expression = Expression(path.read_bytes().decode(errors="replace"), ["k", "h"])
    expression(np.linspace(0, 1, 3), np.ones(3), values={"k": 2.0, "h": np.arange(3.0)})


CSV = [b'Title\ncase;a (N);B\n"x";1.234,5;(2)\n', b"a,b\n[m],[s]\n1e3,-.5\n", b"# a [m]  b\n1 2\n"]
FORMULAS = [b"where(0.4 < x <= 0.6 and not y, sin(pi * x)**-2, max(1e3, y, 2) % 3)", b"2^k - exp(h * x)/e"]
READERS = {
    "msh": (read_grid, lambda folder: stored("msh")),
    "vtu": (read_grid, lambda folder: from_vtk("vtu", folder)),
    "vtk": (read_grid, lambda folder: stored("vtk") + from_vtk("vtk", folder)),
    "xdmf": (read_grid, xdmf_seeds),
    "inp": (read_grid, lambda folder: stored("inp") + deck_seeds("inp")),
    "bdf": (read_grid, lambda folder: stored("bdf") + deck_seeds("bdf")),
    "mesh": (read_grid, lambda folder: stored("mesh")),
    "med": (read_grid, lambda folder: stored("med")),
    "exo": (read_grid, exodus_seeds),
    "mtx": (lambda path: load_matrix("K", path), lambda folder: market_seeds()),
    "petsc": (lambda path: load_matrix("K", path), lambda folder: petsc_seeds()),
    "csv": (lambda path: read_parameters(path, ["a", "b"]), lambda folder: CSV),
    "expression": (evaluate, lambda folder: FORMULAS),
}


def mutate(data, most_bytes, seed):
    """Besides changing bytes, keep the syntax sound: make a number extreme, or drop or repeat a line."""
    choose = random.Random(seed)
    numbers, lines = list(re.finditer(rb"-?\d+\.?\d*", data)), data.splitlines(keepends=True)
    way = choose.random()
    if way < 0.4 and numbers:
        start, end = choose.choice(numbers).span()
        data = data[:start] + choose.choice(EXTREMES) + data[end:]
    elif way < 0.6 and lines:
        lines[choose.randrange(len(lines))] = choose.choice(
            [b"", choose.choice(lines), choose.choice(lines) * 2]
        )
        data = b"".join(lines)
    else:
        data = atheris.Mutate(data, most_bytes)
    return data[:most_bytes]


def main(name, folder, seconds="120"):
    (read, seeds), folder = READERS[name], Path(folder)
    corpus, path = folder / f"corpus-{name}", folder / f"input.{name}"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds(folder)):
        (corpus / f"seed-{number}").write_bytes(seed)
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))

    started, inputs = time.process_time(), itertools.count()

    def attempt(data):
        # Processor time, since on a busy machine the clock would end the run early, and report false hangs.
        count, spent = next(inputs), time.process_time() - started
        if spent > float(seconds):
            print(f"{name}: {count} inputs in {spent:.0f} s of processor time", flush=True)
            os._exit(0)
        signal.setitimer(signal.ITIMER_VIRTUAL, HANG_SECONDS)
        path.write_bytes(data)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                warnings.simplefilter("error", UserWarning)
                read(path)
        except InputError:
            pass
        except Exception as error:
            own = [
                frame for frame in traceback.extract_tb(error.__traceback__) if "lrsg_mpi" in frame.filename
            ]
            fault = folder / f"{name}-{type(error).__name__}-{Path(own[-1].filename).stem}-{own[-1].lineno}"
            fault.with_suffix(f".{name}").write_bytes(data)
            fault.with_suffix(".txt").write_text(traceback.format_exc())

    options = [f"-artifact_prefix={folder}/{name}-"]
    atheris.Setup([sys.argv[0], str(corpus), *options], attempt, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
