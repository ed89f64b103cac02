"""Print the table of a study by scaling.sbatch, and draw it in FOLDER/scaling.png."""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure


def fastest_runs(folder: Path, study: str) -> dict[int, float]:
    """The least total seconds for each number of processes."""
    best: dict[int, float] = {}
    for path in folder.glob(f"{study}-*.json"):
        run = json.loads(path.read_text())
        best[run["processes"]] = min(run["seconds"]["total"], best.get(run["processes"], float("inf")))
    return dict(sorted(best.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    figure = Figure(figsize=(10, 4), layout="constrained")
    print("study   processes  seconds  efficiency")
    for axes, study in zip(figure.subplots(1, 2), ("strong", "weak"), strict=True):
        seconds = fastest_runs(folder, study)
        if not seconds:
            parser.error(f"{folder} holds no {study}-*.json; run slurm/scaling.sbatch first")
        counts = list(seconds)
        ideal = [seconds[counts[0]] * (counts[0] / count if study == "strong" else 1) for count in counts]
        axes.loglog(counts, list(seconds.values()), "o-", label="measured")
        axes.loglog(counts, ideal, "--", color="grey", label="ideal")
        for count, perfect in zip(counts, ideal, strict=True):
            efficiency = f"{perfect / seconds[count]:.0%}"
            axes.annotate(efficiency, (count, seconds[count]), xytext=(0, 7), textcoords="offset points")
            print(f"{study:7} {count:9d} {seconds[count]:8.2f} {efficiency:>11}")
        axes.set(title=f"{study.capitalize()} scaling, with efficiency", xlabel="processes", ylabel="seconds")
        axes.set_xticks(counts, [str(count) for count in counts])
        axes.set_xticks([], minor=True)
        axes.margins(0.12)
        axes.legend()
    figure.savefig(folder / "scaling.png", dpi=130)


if __name__ == "__main__":
    main()
