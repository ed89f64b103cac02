"""Print a sweep's results as CSV, a row for each case. The exit status is 3 unless all converged."""

import argparse
import csv
import json
import sys
from pathlib import Path
from typing import Any

COLUMNS = ("residual", "rank", "iterations", "n_x", "n_xi", "terms", "max_mean", "max_variance", "energy")


def as_text(text: str) -> str:
    """Keep a spreadsheet from taking the cell for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def row_of(folder: Path, number: int, case: str) -> dict[str, Any]:
    row: dict[str, Any] = {"case": number, "arguments": as_text(case), "state": "missing"}
    try:
        solved = (folder / f"case-{number}.txt").read_text().strip()
        summary = json.loads((folder / f"case-{number}.json").read_text())
    except (OSError, ValueError):
        return row
    if solved != case:
        return row | {"state": "of another case"}
    row["state"] = "converged" if summary["converged"] else "not converged"
    row |= {name: summary.get(name) for name in COLUMNS} | {"seconds": summary["seconds"]["total"]}
    for name, quantity in summary["quantities"].items():
        row |= {f"{moment} of {name}": quantity[moment] for moment in ("mean", "std")}
    return row


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, help="the file that sweep.sbatch was given")
    parser.add_argument("folder", type=Path, help="the folder that it filled")
    args = parser.parse_args()
    try:
        lines = [line.strip() for line in args.cases.read_text().split("\n")]
    except OSError as error:
        parser.error(f"cannot read {args.cases}: {error.strerror}")
    rows = [row_of(args.folder, number, case) for number, case in enumerate(lines, 1) if case]
    writer = csv.DictWriter(sys.stdout, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows(rows)
    unfinished = [row for row in rows if row["state"] != "converged"]
    for row in unfinished:
        print(f"Case {row['case']} is {row['state']}.", file=sys.stderr)
    return 3 if unfinished else 0


if __name__ == "__main__":
    sys.exit(main())
