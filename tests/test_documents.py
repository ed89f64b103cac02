"""The commands and Python of the README and the manual, run in order as a reader would type them.

In the manual, a `text` block must appear in the output of the command or script before it, and a `toml`
block must be a sound problem file, once it has a mesh and a wall.
"""

import math
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from dataclasses import fields
from decimal import Decimal
from pathlib import Path

import pytest
from support import run_command

from lrsg_mpi import Options, read_problem
from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli.main import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[+-]?\d+)?")
ESTIMATE = re.compile(r"\b(\d(e-\d+)?|0\.0*\d), (\d(e-\d+)?|0\.0*\d)(?=  )")  # of errors, to one digit
PAGES = "tutorial problem-files own-problems random-inputs results quantities sampling verify file-format"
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
    """Whether the output has the line, but for spacing, two in a last digit, and estimates of errors."""

    def parts(text):
        text = ESTIMATE.sub("", text)
        return NUMBER.sub("#", text).split(), [Decimal(number) for number in NUMBER.findall(text)]

    def agree(shown, value):
        is_near = math.isclose(shown, value, rel_tol=0.03)  # the stricter test of a short number
        return is_near and abs(shown - value) <= 2 * Decimal(10) ** shown.as_tuple().exponent

    words, numbers = parts(line)
    return any(
        found == words and all(map(agree, numbers, values))
        for found, values in map(parts, output.splitlines())
    )


def check_problem(text):
    sections = tomllib.loads(text)
    text += "" if "mesh" in sections else "[mesh]\nbox = [[0, 2], [0, 1]]\ncells = 8\n"
    text += "" if "boundary" in sections else "[boundary.left]\ndirichlet = 0\n"
    Path("block.toml").write_text(text)
    warnings = read_problem("block.toml").discretise(Group()).warnings
    assert not warnings or "mesh" not in sections


@pytest.mark.parametrize("name", ["README.md", *(f"docs/{page}.md" for page in PAGES.split())])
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
        elif language == "toml" and name not in ("README.md", "docs/tutorial.md"):  # these quote an example
            check_problem(body)
            ran += 1
        elif language == "text" and name != "README.md":  # the README's show times, and unscaled runs
            assert [line for line in body.splitlines() if not appears(line, output)] == [], output
        output = capsys.readouterr().out or output
    assert ran


def test_the_tutorial_quotes_its_problem_file():
    def lines(text):
        return [line for line in (line.partition("#")[0].strip() for line in text.splitlines()) if line]

    example = lines((ROOT / "examples/heat-sink.toml").read_text())
    quoted = [body for kind, body in BLOCK.findall((ROOT / "docs/tutorial.md").read_text()) if kind == "toml"]
    assert quoted
    assert [line for line in lines("".join(quoted)) if line not in example] == []


def test_the_wall_is_the_same_problem_as_a_file_and_in_python(tmp_path):
    def first(page, language):
        return next(
            body for kind, body in BLOCK.findall((ROOT / "docs" / page).read_text()) if kind == language
        )

    (tmp_path / "wall.toml").write_text(first("problem-files.md", "toml"))
    (tmp_path / "wall.py").write_text(first("own-problems.md", "python").partition("solution =")[0])
    problems = read_problem(tmp_path / "wall.toml"), runpy.run_path(str(tmp_path / "wall.py"))["wall"]
    assert problems[0].fingerprint(Group()) == problems[1].fingerprint(Group())


def test_the_page_of_problem_files_has_every_option_of_the_solver():
    page = (ROOT / "docs/problem-files.md").read_text()
    assert [field.name for field in fields(Options) if f"`{field.name.replace('_', '-')}`" not in page] == []


def test_every_link_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)$", BLOCK.sub("", page.read_text()), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}

    def is_dead(page, path, anchor):
        target = page.parent / path if path else page
        return not target.exists() or (anchor and anchor not in anchors(target))

    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        (page, *link)
        for page in pages
        for link in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text()))
    ]
    assert len(links) > 100
    assert [(page.name, path, anchor) for page, path, anchor in links if is_dead(page, path, anchor)] == []
    assert [page.name for page in pages[1:] if f"docs/{page.name}" not in pages[0].read_text()] == []
