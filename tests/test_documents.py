"""The commands and Python of the README and the manual, run in order as a reader would type them.

In the manual, a `text` block must appear in the output of the command or script before it.
"""

import math
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support import run_command

from lrsg_mpi.cli.main import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[+-]?\d+)?")
MOST_PROCESSES, FINEST_LEVEL = 2, 5  # the documents' largest runs are scaled down to these


def scaled_down(words, option, most):
    if option in words:
        at = words.index(option) + 1
        words[at] = str(min(int(words[at]), most))


def run_line(line):
    """Whether the line uses the product. Those that install, test or time it do not."""
    words = shlex.split(line, comments=True)
    scaled_down(words, "--level", FINEST_LEVEL)
    scaled_down(words, "-n", MOST_PROCESSES)
    match words:
        case ["lrsg", *arguments] | ["python", "-m", "lrsg_mpi", *arguments]:
            assert main(arguments) == 0, line
        case ["scripts/run", "-n", _, *arguments] | ["scripts/run", *arguments]:
            assert main(arguments) == 0, line
        case ["mpirun", "-n", count, "lrsg", *rest] | [
            "mpirun",
            "-n",
            count,
            "python",
            "-m",
            "lrsg_mpi",
            *rest,
        ]:
            job = run_command(*rest, processes=count)
            assert job.returncode == 0, job.stderr
            print(job.stdout)
        case ["python", script, *arguments] if script.startswith("examples/"):
            print(subprocess.check_output([sys.executable, script, *arguments], text=True, timeout=120))
        case ["python", "-m", "pip" | "venv" | "pytest", *_]:
            return False
        case ["python", script, *_] if script.startswith("benchmarks/"):
            assert (ROOT / script).is_file(), line
            return False
        case _:
            assert words[:1] not in (["python"], ["mpirun"]), f"teach this test to run: {line}"
            return False
    return True


def appears(line, output):
    """Whether the output has the line, but for spacing and the last digits."""

    def parts(text):
        return NUMBER.sub("#", text).split(), [float(number) for number in NUMBER.findall(text)]

    words, numbers = parts(line)
    return any(
        found == words and all(math.isclose(a, b, rel_tol=0.03) for a, b in zip(numbers, values, strict=True))
        for found, values in map(parts, output.splitlines())
    )


@pytest.mark.parametrize("name", ["README.md", "docs/tutorial.md", "docs/results.md", "docs/file-format.md"])
def test_the_document_runs_as_written(name, tmp_path, monkeypatch, capsys):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    text, variables, output, ran = (ROOT / name).read_text(), {}, "", 0
    for block in BLOCK.finditer(text):
        language, body = block.groups()
        if language == "sh":
            ran += sum(map(run_line, body.replace("\\\n", " ").splitlines()))
        elif language == "python":
            Path("block.py").write_text(body)
            variables = runpy.run_path("block.py", variables, "__main__")
            ran += 1
        elif language == "text" and name != "README.md":  # the README's show times, and unscaled runs
            assert [line for line in body.splitlines() if not appears(line, output)] == [], output
        output = capsys.readouterr().out or output
    assert ran


def test_the_tutorial_quotes_its_problem_file():
    def lines(text):
        return [line for line in (line.partition("#")[0].strip() for line in text.splitlines()) if line]

    example = lines((ROOT / "examples/groundwater.toml").read_text())
    quoted = [body for kind, body in BLOCK.findall((ROOT / "docs/tutorial.md").read_text()) if kind == "toml"]
    assert quoted
    assert [line for line in lines("".join(quoted)) if line not in example] == []
