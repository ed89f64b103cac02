"""The paper's two figures: mean solutions of convection-diffusion, and their boundary layer."""

from pathlib import Path

from matplotlib.figure import Figure
from numpy.typing import NDArray

from lrsg_mpi import ConvectionDiffusion, solve


def mean_on_grid(problem: ConvectionDiffusion) -> tuple[NDArray, NDArray, NDArray]:
    solution, side = solve(problem), 2**problem.level + 1
    x, y = solution.points().T.reshape(2, side, side)
    return x, y, solution.mean().reshape(side, side)


def draw_mean_solutions(path: Path) -> None:
    figure = Figure(figsize=(10, 6.2), layout="constrained")
    for column, inverse in enumerate((20, 100, 600)):
        x, y, mean = mean_on_grid(ConvectionDiffusion(level=6, nu=1 / inverse, terms=5))
        surface = figure.add_subplot(2, 3, column + 1, projection="3d")
        surface.plot_surface(x, y, mean, cmap="coolwarm", rcount=65, ccount=65, linewidth=0)
        surface.view_init(25, 120)
        surface.set(
            title=f"nu = 1/{inverse}",
            xlabel="x",
            ylabel="y",
            xticks=[-1, 0, 1],
            yticks=[-1, 0, 1],
            zticks=[-1, 0, 1],
        )
        contours = figure.add_subplot(2, 3, column + 4, aspect="equal", xlabel="x", ylabel="y")
        contours.contour(x, y, mean, levels=15, cmap="coolwarm")
    figure.savefig(path, dpi=80)


def draw_boundary_layer(path: Path, fine_level: int) -> None:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    profile, nodes = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for level in (4, 5, fine_level):
        _, y, mean = mean_on_grid(ConvectionDiffusion(level=level, nu=1 / 200, corr_length=2.5, terms=10))
        profile.plot(y[:, -1], mean[:, -1], label=f"level {level}")
        nodes.plot(y[:, -1], [f"level {level}"] * len(y), "|", markersize=10)
    profile.set(xlim=(0.9, 1), ylabel="mean at x = 1", title="nu = 1/200, M = 10")
    profile.legend()
    nodes.set(xlabel="y of the grid lines", ylim=(-0.6, 2.6))
    figure.savefig(path, dpi=80)
