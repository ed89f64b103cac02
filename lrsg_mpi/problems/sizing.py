"""The memory that a problem needs whatever the method, estimated before anything is allocated."""

from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.stochastic.index_sets import basis_size

_AMG_BYTES_PER_ENTRY = 90  # PETSc's copy, GAMG's set-up and the kernels' copies


def require_room(group: Group, *, rows: int, entries_per_row: float, terms: int) -> None:
    """Refuse a problem of `rows` unknowns in space, over all processes, that cannot fit. Collective."""
    per_row = entries_per_row * (8 * (terms + 1) + _AMG_BYTES_PER_ENTRY) + 20 * (terms + 1)
    require_memory(
        group,
        per_row * (rows / group.size),
        f"A grid of {rows:,} unknowns with {terms} random terms",
        "Use a coarser grid, fewer terms or more nodes.",
    )


def require_room_for_basis(group: Group, variables: int, degree: int) -> None:
    """Refuse a total degree whose basis cannot fit. Collective."""
    n_xi = min(basis_size(variables, degree), 10**30)
    rank = min(n_xi, 4 * variables + 1)  # a low guess; solvers check again when they know better
    # The indices, the G_l, Z with its work space, and the rows that the residual keeps at a time.
    replicated = n_xi * (4.0 * variables + 150 + 40 * min(variables, degree) + 40 * rank + 2000)
    require_memory(
        group,
        replicated,
        f"The chaos basis of {variables} variables and degree {degree} ({n_xi:.3g} polynomials)",
        "Lower the degree or the number of terms, or give an accuracy in place of a degree.",
    )
