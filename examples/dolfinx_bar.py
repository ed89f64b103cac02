"""A bar of two random materials, assembled by DOLFINx and solved in its own PETSc objects.

    mpirun -n 2 python examples/dolfinx_bar.py

It is clamped at one end and bends under a random load. A realisation of the surrogate is compared with
DOLFINx's own solution.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

from lrsg_mpi import DotProduct, Lognormal, MatrixProblem, Normal, solve

comm, poisson = MPI.COMM_WORLD, 0.3
bar = mesh.create_box(comm, [np.zeros(3), np.array([2.0, 0.2, 0.2])], [30, 3, 3])
if hasattr(fem, "functionspace"):
    space = fem.functionspace(bar, ("Lagrange", 1, (3,)))
else:  # before DOLFINx 0.7
    space = fem.VectorFunctionSpace(bar, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(bar)
clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(space, lambda p: p[0] < 1e-9), space)

strain = ufl.sym(ufl.grad(u))
stress = (strain + poisson / (1 - 2 * poisson) * ufl.tr(strain) * ufl.Identity(3)) / (1 + poisson)
inner_half = ufl.conditional(x[0] < 1, 1, 0)
forms = [half * ufl.inner(stress, ufl.grad(v)) * ufl.dx for half in (inner_half, 1 - inner_half)]
down = -v[2] * ufl.dx

K = [petsc.assemble_matrix(fem.form(form), bcs=[clamp]) for form in forms]
for matrix in K:
    matrix.assemble()
f = petsc.assemble_vector(fem.form(down))
f.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
petsc.set_bc(f, [clamp])

# The rigid-body modes, from the coordinates of this process's own nodes.
coordinates = K[0].createVecLeft()
coordinates.setArray(space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local].ravel())
K[0].setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))

problem = MatrixProblem(
    K,
    f,
    variables={
        "steel": Lognormal(mean=2.1e11, std=1e10),
        "aluminium": Lognormal(mean=7e10, std=7e9),
        "load": Normal(mean=1e6, std=1e5),
    },
    K_factors=["steel", "aluminium"],
    f_factors=["load"],
    quantities=[DotProduct("sag", f / 0.08, unit="m")],  # the mean over its volume
)
solution = solve(problem, accuracy=1e-3, comm=comm)

# Back into a DOLFINx function, and beside DOLFINx's own solution for the same values.
surrogate = fem.Function(space)
vector = surrogate.x.petsc_vec if hasattr(surrogate.x, "petsc_vec") else surrogate.vector
solution.to_petsc(solution.evaluate([2e11, 8e10, 9e5]), out=vector)
options = {"ksp_type": "preonly", "pc_type": "redundant"}
direct = petsc.LinearProblem(
    2e11 * forms[0] + 8e10 * forms[1], 9e5 * down, [clamp], petsc_options=options
).solve()
difference, size = (
    comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(w, w) * ufl.dx)))
    for w in (surrogate - direct, direct)
)

sag = solution.quantities["sag"]
if comm.rank == 0:
    print(f"{solution.status.value} on {comm.size} processes in {solution.iterations} iterations")
    print(f"sag: mean {sag.mean():.4e} m, standard deviation {sag.std():.4e} m")
    print(f"relative difference from DOLFINx: {np.sqrt(difference / size):.1e}")
