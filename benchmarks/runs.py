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
_LONGEST_RUN_SECONDS = 240


def run_json(
    arguments: Sequence[object],
    processes: int | None,
    env: dict[str, str] | None = None,
    checkout: Path | None = None,
) -> dict[str, Any]:
    """The JSON that `python ARGUMENTS` prints, with its `wall` seconds from start to exit; or `error`.

    With `checkout`, the package is that folder's.
    """
    launcher = ["mpirun", "-n", str(processes)] if processes else []
    env = os.environ | (env or {}) | ({"PYTHONPATH": str(checkout)} if checkout else {})
    command, pipe = [*launcher, sys.executable, *map(str, arguments)], subprocess.PIPE
    started = time.perf_counter()
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, text=True, env=env, cwd=checkout
    ) as job:
        try:
            output, errors = job.communicate(timeout=_LONGEST_RUN_SECONDS)
        except subprocess.TimeoutExpired:
            job.terminate()  # which mpirun passes on
            return {"error": f"stopped after {_LONGEST_RUN_SECONDS} s"}
    wall = time.perf_counter() - started
    if job.returncode not in (0, 3):
        return {"error": errors.strip() or f"exit status {job.returncode}"}
    return json.loads(output) | {"wall": wall}


def failure(run: dict[str, Any]) -> str:
    """Why the run gave no converged result; empty if it did."""
    return run.get("error") or ("" if run.get("converged", True) else run.get("reason", "not converged"))


def checked(run: dict[str, Any]) -> dict[str, Any]:
    if cause := failure(run):
        raise SystemExit(f"A benchmark run failed: {cause}")
    return run


def lrsg_solve(
    arguments: Sequence[object],
    processes: int,
    env: dict[str, str] | None = None,
    checkout: Path | None = None,
) -> dict[str, Any]:
    return run_json(["-m", "lrsg_mpi", "solve", *arguments, "--json", "--quiet"], processes, env, checkout)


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
