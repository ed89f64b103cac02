"""Running whole commands for the benchmarks, and writing their tables."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
# The paper pairs each number of KL terms with a correlation length.
CORRELATION_LENGTH = {5: 4, 7: 3, 10: 2.5, 15: 2, 20: 1.5}


def run_json(
    arguments: Sequence[object], processes: int | None, env: dict[str, str] | None = None
) -> dict[str, Any]:
    """The JSON that `python ARGUMENTS` prints, with its `wall` seconds from start to exit; or `error`."""
    launcher = ["mpirun", "-n", str(processes)] if processes else []
    started = time.perf_counter()
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        env=os.environ | (env or {}),
    )
    wall = time.perf_counter() - started
    if done.returncode not in (0, 3):
        return {"error": done.stderr.strip() or f"exit status {done.returncode}"}
    return json.loads(done.stdout) | {"wall": wall}


def checked(run: dict[str, Any]) -> dict[str, Any]:
    if "error" in run or not run.get("converged", True):
        raise SystemExit(f"A benchmark run failed: {run.get('error') or run.get('reason', 'not converged')}")
    return run


def lrsg_solve(
    arguments: Sequence[object], processes: int, env: dict[str, str] | None = None
) -> dict[str, Any]:
    return run_json(["-m", "lrsg_mpi", "solve", *arguments, "--json", "--quiet"], processes, env)


def benchmark_arguments(terms: int, level: int, nu: str = "") -> list[object]:
    problem = ["convection-diffusion", "--nu", nu] if nu else ["diffusion"]
    return [*problem, "--terms", terms, "--corr-length", CORRELATION_LENGTH[terms], "--level", level]


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    names = (
        [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        if cpuinfo.exists()
        else []
    )
    return f"{names[0].split(': ')[1] if names else platform.machine()}, {os.cpu_count()} cores"


def load_results(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text()) if path.exists() else {}


def save_results(path: Path, results: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".tmp").write_text(json.dumps(results, indent=1))
    path.with_suffix(".tmp").replace(path)
