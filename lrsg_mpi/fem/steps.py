"""The uniform refinements and the change of order that a mesh is still to undergo."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.orders import types_of_order, with_order
from lrsg_mpi.fem.refinement import refined, refined_counts


@dataclass(frozen=True)
class Steps:
    """Every edge is halved `halvings` times, and then the cells are `raised` to second order."""

    halvings: int = 0
    raised: bool = False

    def __bool__(self) -> bool:
        return bool(self.halvings or self.raised)

    def counts(self, counts: Mapping[str, int]) -> dict[str, int]:
        """The cells by type after the steps."""
        for _ in range(self.halvings):
            counts = refined_counts(counts)
        return dict(zip(types_of_order(counts, 2) if self.raised else counts, counts.values(), strict=True))

    def taken(
        self, grid: Grid, cell_data: Mapping[str, Array], until: Callable[[Grid], bool] = lambda _: False
    ) -> tuple[Grid, dict[str, Array], "Steps"]:
        """The grid and its data after the steps, or once `until` holds for it, and the steps left."""
        left, data = self, dict(cell_data)
        while left and not until(grid):
            if left.halvings:
                transfer, left = refined(grid), Steps(left.halvings - 1, left.raised)
                data = {name: values[transfer.parents] for name, values in data.items()}
            else:
                transfer, left = with_order(grid, 2), Steps()
            grid = transfer.grid
        return grid, data, left
