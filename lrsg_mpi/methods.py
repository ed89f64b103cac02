"""The table of methods. It imports nothing heavy, so that `Options` and `--help` can read it."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Method:
    """All that the rest of the package knows of a method."""

    solver: str  # "module.function" in `lrsg_mpi.solvers`, called as `function(task, start) -> Outcome`
    max_iterations: int  # unless the user sets a limit
    coarse_margin: float | None = None  # the share of the tolerance that Z_c must reach; None: no Z_c
    published: bool = False  # one of the paper's: its coarse stage is the paper's, and it stops at `tol`
    takes_truncation: bool = False
    fixed_basis: bool = False  # it cannot mend a Z_c that falls short on the fine grid

    @property
    def has_coarse_stage(self) -> bool:
        """Whether it starts from a basis Z_c."""
        return self.coarse_margin is not None


METHODS = {
    "multilevel": Method(solver="multilevel.solve_multilevel", max_iterations=500, coarse_margin=0.5),
    "lrp": Method(
        solver="lrp.solve_lrp",
        max_iterations=50,
        coarse_margin=0.05,
        published=True,
        takes_truncation=True,
        fixed_basis=True,
    ),
    "lrp-svd": Method(
        solver="lrp.solve_lrp_svd",
        max_iterations=50,
        coarse_margin=0.5,
        published=True,
        takes_truncation=True,
    ),
    "pgd": Method(solver="pgd.solve_pgd", max_iterations=5000, published=True),
    "full": Method(solver="full.solve_full", max_iterations=2000),
}
