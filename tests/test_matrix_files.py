import bz2
import contextlib
import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from lrsg_mpi import InputError
from lrsg_mpi.backends.petsc_start import start_petsc
from lrsg_mpi.readers.matrix_input import load_matrix

GENERAL = np.array([[4.0, -1, 0], [-2, 5, 7], [0, 3, 6]])
SYMMETRIC, SKEW = GENERAL + GENERAL.T, GENERAL - GENERAL.T
HEADER = "%%MatrixMarket matrix coordinate real general\n"
TYPED = HEADER + "% Müller's plate\n3 3 7\n1 1 4.0\n1 2 -1\n2 1 -2\n2 2 5e0\n2 3 7\n3 2 3\n3 3 6\n"


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def market(matrix, **options):
    return saved(scipy.io.mmwrite, matrix, **options)


def petsc(matrix, integer=">i4", scalar=">f8"):
    matrix = sp.csr_matrix(matrix)
    head = [1211216, *matrix.shape, matrix.nnz, *np.diff(matrix.indptr), *matrix.indices]
    return np.array(head, integer).tobytes() + matrix.data.astype(scalar).tobytes()


@pytest.fixture
def read(tmp_path):
    def read(data):
        path = tmp_path / "raideur é.mtx"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return load_matrix("K[1]", path).toarray()

    return read


FORMS = {
    "plain": TYPED,
    "byte-order mark": TYPED.encode("utf-8-sig"),
    "UTF-16": TYPED.encode("utf-16"),
    "code page and CRLF": TYPED.replace("\n", "\r\n").encode("cp1252"),
    "upper case": TYPED.upper(),
    "tabs, blank lines, no last newline": "\n" + TYPED.replace(" ", " \t").replace("\n", " \n\n").strip(),
    "Fortran": TYPED.replace("5e0", "+0.5D+01"),
    "indices as floats": TYPED.replace("2 3 7", "2.0e0 3.0e0 7"),
    "duplicates": TYPED.replace("3 3 7", "3 3 8").replace("3 3 6", "3 3 2.5\n3 3 3.5"),
    "integer": market(sp.coo_matrix(GENERAL.astype(int))),
    "dense": market(GENERAL),
    "gzip": gzip.compress(TYPED.encode()),
    "bzip2": bz2.compress(TYPED.encode()),
    **{
        name: saved(sp.save_npz, sp.coo_array(GENERAL).asformat(name))
        for name in ("csr", "csc", "coo", "dia", "bsr")
    },
    "npy": saved(np.save, GENERAL),
    "dense npz": saved(np.savez, GENERAL),
    "PETSc": petsc(GENERAL),
    "PETSc, 64-bit indices": petsc(GENERAL, ">i8"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix(read, form):
    assert np.array_equal(read(FORMS[form]), GENERAL)


@pytest.mark.parametrize("layout", [np.array, sp.coo_matrix])
@pytest.mark.parametrize(("symmetry", "matrix"), [("symmetric", SYMMETRIC), ("skew-symmetric", SKEW)])
def test_one_stored_triangle_is_mirrored(read, layout, symmetry, matrix):
    assert np.array_equal(read(market(layout(matrix), symmetry=symmetry)), matrix)


def test_vector_objects_are_columns(read):
    assert read("%%MatrixMarket vector array real general\n2\n1.5 2\n").tolist() == [[1.5], [2]]
    assert read("%%MatrixMarket vector coordinate real\n2 1\n2 7\n").tolist() == [[0], [7]]


def test_files_written_by_petsc_itself(tmp_path):
    pytest.importorskip("petsc4py")
    PETSc = start_petsc({}, pytest.importorskip("mpi4py.MPI").COMM_SELF)
    alone = PETSc.COMM_SELF
    rows = sp.csr_matrix(GENERAL)
    matrix = PETSc.Mat().createAIJ((3, 3), csr=(rows.indptr, rows.indices, rows.data), comm=alone)
    dense = matrix.convert("dense", PETSc.Mat())
    vector = PETSc.Vec().createWithArray(GENERAL[1].copy(), comm=alone)
    for name, item, expected in [
        ("aij", matrix, GENERAL),
        ("dense", dense, GENERAL),
        ("vec", vector, GENERAL[1:2].T),
    ]:
        viewer = PETSc.Viewer().createBinary(str(tmp_path / name), "w", comm=alone)
        viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
        item.view(viewer)
        viewer.destroy()
        assert np.array_equal(load_matrix("K", tmp_path / name).toarray(), expected)


@pytest.mark.parametrize(
    "form", ["plain", "dense", "gzip", "bzip2", "csr", "npy", "PETSc", "PETSc, 64-bit indices"]
)
def test_a_file_cut_anywhere_before_its_last_value_is_refused(read, form):
    data = FORMS[form].encode() if form == "plain" else FORMS[form]
    for end in range(0, len(data) - 1, 1 + len(data) // 150):
        with pytest.raises(InputError, match=r"K\[1\] \(.*raideur é.mtx\) "):
            read(data[:end])


@pytest.mark.parametrize("form", ["plain", "dense", "csr", "PETSc"])
def test_a_damaged_byte_gives_a_finite_matrix_or_a_message(tmp_path, form):
    data = FORMS[form].encode() if form == "plain" else FORMS[form]
    random = np.random.default_rng(1)
    for _ in range(150):
        damaged = bytearray(data)
        damaged[random.integers(len(data))] = random.integers(256)
        (tmp_path / "K").write_bytes(damaged)
        with contextlib.suppress(InputError):
            assert np.isfinite(load_matrix("K", tmp_path / "K").data).all()


REFUSED = [
    (market(GENERAL * 1j), "is complex"),
    (saved(sp.save_npz, sp.csr_matrix(GENERAL * 1j)), "is complex"),
    (petsc(GENERAL, scalar=">c16"), "is complex"),
    (petsc(GENERAL, scalar=">c16") * 2, "is complex"),
    (petsc(GENERAL, scalar=">f4"), "single precision"),
    (np.array([1211218, 2, 0, 1], ">i4").tobytes(), "neither a Mat nor a Vec"),
    (petsc(GENERAL) * 2, "several PETSc objects"),
    (TYPED.replace("real", "pattern"), "without values"),
    (TYPED.replace("general", "symmetric"), "both sides of the diagonal"),
    (TYPED.replace("4.0", "4,5"), "line 4.*decimal point"),
    (TYPED.replace("4.0", "4.0 1.0"), "line 4, in place of 3 numbers"),
    (TYPED.replace("5e0", "NaN"), "nan in row 2, column 2"),
    (TYPED.replace("1 1 4.0", "0 0 4.0"), "count from 1"),
    (TYPED + "1 3 1\n", "declares 7 entries but holds 8"),
    (TYPED.replace("3 3 7", "99999999999 3 7"), "limit"),
    (TYPED.removeprefix(HEADER), "starts with a line such as"),
    (saved(np.save, np.array([{}], dtype=object)), "one numeric matrix"),
    (saved(np.savez, format="csr", shape=(1, 1), data=[1.0], indices=[9], indptr=[0, 1]), "damaged"),
]


@pytest.mark.parametrize(("data", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_bad_files_are_refused(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_a_missing_file_is_named_with_its_key(tmp_path):
    with pytest.raises(InputError, match=r"f: .*absent.mtx: there is no such file"):
        load_matrix("f", tmp_path / "absent.mtx")
