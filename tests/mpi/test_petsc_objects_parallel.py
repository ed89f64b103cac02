"""The caller's own Mats and Vecs, in uneven layouts."""

import numpy as np
import pytest
import scipy.sparse as sp
from bare_systems import kronecker_solve, stiffness, unsymmetric_system
from elastic_support import (
    VARIABLES,
    assert_moments,
    beam,
    moments,
    response,
    with_entries,
    with_identity_rows,
)

from lrsg_mpi import DotProduct, InputError, MatrixProblem, PointValue, load, solve, verify
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.mpi_group import MpiGroup
from lrsg_mpi.backends.petsc_start import start_petsc
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.problems.fingerprints import fingerprints_match
from lrsg_mpi.systems.system_mesh import rigid_body_modes

pytestmark = pytest.mark.mpi

BODY = beam(12, 2, 2)
K = with_identity_rows(BODY.K, BODY.wall)
LOADS = [with_entries(vector, BODY.wall) for vector in (BODY.weight, BODY.push)]
FACTORS = {"variables": VARIABLES, "K_factors": ["young"], "f_factors": [1, "load"]}


class Layout:
    """Of three processes, the one numbered `empty` has no rows."""

    def __init__(self, comm, size, block=1, empty=0):
        shares = np.insert([1, 3], empty, 0) if comm.size == 3 else 1 + 2 * np.arange(comm.size)
        ends = np.append(0, np.cumsum(shares)) * (size // block) // shares.sum() * block
        self.own, self.comm, self.block = slice(*ends[comm.rank : comm.rank + 2]), comm, block
        self.petsc, self.sizes = start_petsc({}, comm), (self.own.stop - self.own.start, size)
        self.made = []

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        for item in self.made:
            item.destroy()

    def keep(self, item):
        self.made.append(item)
        return item

    def mat(self, whole):
        rows, index = sp.csr_matrix(whole)[self.own], self.petsc.IntType
        csr = rows.indptr.astype(index), rows.indices.astype(index), rows.data
        return self.keep(self.petsc.Mat().createAIJ((self.sizes,) * 2, self.block, csr=csr, comm=self.comm))

    def vec(self, whole):
        own = np.array(whole[self.own], dtype=float)
        return self.keep(self.petsc.Vec().createWithArray(own, self.sizes, self.block, comm=self.comm))


@pytest.mark.parametrize("empty", [0, 1])
def test_mats_stay_where_they_are_and_vecs_come_back(comm, empty, monkeypatch):
    with Layout(comm, K.shape[0], 3, empty) as layout:
        matrix, loads = layout.mat(K), [layout.vec(vector) for vector in LOADS]
        modes = np.linalg.qr(rigid_body_modes(BODY.points - BODY.points[0], 3))[0]
        space = layout.petsc.NullSpace().create(vectors=[layout.vec(mode) for mode in modes.T], comm=comm)
        matrix.setNearNullSpace(layout.keep(space))
        problem = MatrixProblem([matrix], loads, **FACTORS, quantities=[DotProduct("work", loads[1])])
        sent, send = [0], MpiGroup.send
        with monkeypatch.context() as patch:
            patch.setattr(MpiGroup, "send", lambda self, a, to: (sent.append(a.size), send(self, a, to)))
            parts = problem.discretise(group_of(comm))
        assert max(sent) <= 36 and parts.near_null.modes.shape[1] == 6 and parts.symmetric

        solution, (mean, std) = solve(problem, accuracy=1e-3, comm=comm), moments(BODY)
        assert_moments(solution, (mean, std))
        assert solution.quantities["work"].mean() == pytest.approx(BODY.push @ mean, rel=1e-3)
        sample = layout.keep(solution.to_petsc(solution.evaluate([2.5e10, 2e4])))
        assert sample.getOwnershipRange() == matrix.getOwnershipRange()
        truth = response(2.5e10 * BODY.K, BODY.weight + 2e4 * BODY.push, BODY.wall)
        np.testing.assert_allclose(sample.array, truth[layout.own], atol=1e-3 * abs(truth).max())
        total = layout.vec(0 * mean)
        for column, weight in zip(solution.to_petsc(solution.y.T), solution.z[0], strict=True):
            total.axpy(weight, layout.keep(column))
        np.testing.assert_allclose(total.array, mean[layout.own], atol=1e-3 * std.max())


def test_a_saved_solution_of_mats_verifies_without_them(comm, shared_path):
    tip = PointValue("tip", BODY.points[-1], component="z")
    with Layout(comm, K.shape[0], 3, 2) as layout:
        cleared = with_identity_rows(K.T, BODY.wall)
        matrix = layout.keep(layout.mat(cleared).convert("baij", layout.petsc.Mat()))
        problem = MatrixProblem(
            matrix, [layout.vec(LOADS[0]), LOADS[1]], **FACTORS, mesh=BODY.mesh, quantities=[tip]
        )
        solution = solve(problem, accuracy=1e-3, comm=comm, checkpoint=shared_path / "state.h5")
    solution.save(shared_path / "out.h5")
    assert verify(shared_path / "out.h5", comm=comm).passed
    whole = load(shared_path / "out.h5")
    assert_moments(whole, moments(BODY))
    assert whole.quantities["tip"].mean() == pytest.approx(whole.mean()[-1], rel=1e-8)
    alone = MatrixProblem(cleared, LOADS, **FACTORS).fingerprint(Group())
    assert fingerprints_match(problem.fingerprint(group_of(comm)), alone)


def test_arrays_are_split_between_nodes_and_fill_a_ghosted_vec(comm):
    rollers = np.append(BODY.wall[::3], [1, 2, 5])
    loads = [with_entries(vector, rollers) for vector in (BODY.weight, BODY.push)]
    problem = MatrixProblem(
        with_identity_rows(BODY.K, rollers), loads, **FACTORS, mesh=BODY.mesh, components=3
    )
    solution, (mean, std) = solve(problem, accuracy=1e-3, comm=comm), moments(BODY, rollers)
    assert_moments(solution, (mean, std))
    assert np.array_equal(solution.nodes % 3, np.arange(len(solution.nodes)) % 3)
    with Layout(comm, len(mean)) as layout:
        ghosts = np.delete(np.arange(len(mean), dtype=layout.petsc.IntType), layout.own)
        out = layout.keep(layout.petsc.Vec().createGhost(ghosts, layout.sizes, comm=comm))
        with solution.to_petsc(solution.std(), out).localForm() as local:
            np.testing.assert_allclose(
                local.array, np.append(std[layout.own], std[ghosts]), atol=1e-3 * std.max()
            )


def test_unsymmetric_mats_with_the_users_g(comm):
    spatial, f, stochastic, g = system = unsymmetric_system(6)
    with Layout(comm, 36) as layout:
        problem = MatrixProblem([*map(layout.mat, spatial)], [*map(layout.vec, f.T)], stochastic, g)
        solution = solve(problem, tol=1e-10, comm=comm)
    np.testing.assert_allclose(solution.y @ solution.z.T, kronecker_solve(*system)[layout.own], atol=1e-7)


def test_what_only_two_processes_see_together_is_found(comm):
    group, floating, ones = group_of(comm), stiffness(6, lambda x, y: 1 + x), np.ones(36)
    with Layout(comm, 36, empty=1) as layout:

        def parts(whole):
            return MatrixProblem([layout.mat(whole)], layout.vec(ones)).discretise(group)

        held = floating + sp.diags(1.0 * (np.arange(36) == 35))
        assert parts(held).symmetric
        assert not parts(held + sp.csr_matrix(([1e-6], ([0], [35])), held.shape)).symmetric
        with pytest.raises(InputError, match="36 rows connected to row 1 "):
            parts(floating)


def test_bad_objects_are_refused_on_all_processes(comm):
    matrix, ones = stiffness(6, lambda x, y: 1 + x) + sp.identity(36), np.ones(36)
    with Layout(comm, 36) as layout, Layout(comm, 36, 4, 2) as other:
        shell = layout.keep(layout.petsc.Mat().createPython((layout.sizes,) * 2, object(), comm=comm))
        shell.setUp()
        good = layout.mat(matrix)
        cases = [
            ([good, matrix], ones, "no PETSc Mat"),
            ([layout.petsc.Mat()], ones, "empty or destroyed"),
            ([shell], ones, "does not give its entries|not assembled"),
            ([good], layout.vec(with_entries(ones, [35], np.nan)), "must be finite"),
            ([layout.mat(with_identity_rows(matrix, [35], 0))], ones, "Row 36 "),
        ]
        if comm.size > 1:
            cases += [
                ([good, other.mat(matrix)], ones, "one layout"),
                ([good], other.vec(ones), "createVecLeft"),
            ]
            with pytest.raises(InputError, match="Pass its communicator"):
                solve(MatrixProblem(good, ones))
            with pytest.raises(InputError, match="splits the 2 components"):
                solve(MatrixProblem(good, ones, components=2), comm=comm)
        for spatial, f, message in cases:
            with pytest.raises(InputError, match=message):
                solve(MatrixProblem(spatial, f), comm=comm)
