"""The keywords of an Abaqus or CalculiX input file, and the nodes and elements in them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import SIZES
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.readers.decks import deck_lines, included_file
from lrsg_mpi.readers.mesh_content import cell_type_of
from lrsg_mpi.readers.raw_numbers import counted, numbers_in, whole_numbers

_INCLUDE = re.compile(r"\s*\*\s*INCLUDE\s*,\s*INPUT\s*=\s*(\"[^\"]*\"|[^,]*)", re.IGNORECASE)
_ITEM = re.compile(r'(?:"[^"]*"|[^,])+')
# By dimension, with the number of nodes in the name.
_FAMILIES = {
    3: re.compile(r"(?:(?:C|DCC?|AC|EC|FC|EMC|Q|COH|GK)3D|SC|CSS|F3D(?=[68]))(\d+)"),
    2: re.compile(
        r"(?:CPS|CPEG?|CG?AX|DCC?AX|ACAX|(?:DCC?|AC|EMC|COH|WARP)2D|COHAX|(?:SFM|M|R)3D|DS|STRI|S)(\d)"
    ),
}
_LINES = re.compile(r"T[23]D|B[23]\d|PIPE|DCC?1D|R2D2|RB[23]D|RAX2|D?SAX\d|MAX\d")
_WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS|D$")


@dataclass
class Keyword:
    line: int
    name: str  # in lower case and without spaces, like the keys of its options
    options: dict[str, str]
    data: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        return [row for line in self.data if (row := _items(line))]


def _items(line: str) -> list[str]:
    return [text for item in _ITEM.findall(line) if (text := item.replace('"', "").strip())]


def _keyword(number: int, line: str) -> Keyword:
    name, _, rest = line[1:].partition(",")
    pairs = (item.partition("=") for item in _items(rest))
    options = {key.replace(" ", "").lower(): value.strip() for key, _, value in pairs}
    return Keyword(number, "".join(name.split()).lower(), options)


def keywords(path: Path) -> Iterator[Keyword]:
    current, heading = None, ""
    for number, line in deck_lines(path, _INCLUDE):
        line = line.strip()
        if not line or line.startswith("**"):
            continue
        if line[0] == "*":
            if current:
                yield current
            current, heading = _keyword(number, line), line
            if current.name in ("node", "element") and "input" in current.options:
                lines = deck_lines(included_file(current.options["input"], path), _INCLUDE)
                current.data = [own.strip() for _, own in lines if own.strip() and not own.startswith("**")]
        elif current and not current.data and heading.endswith(",") and "=" in line:
            heading += line
            current = _keyword(current.line, heading)
        elif current:
            current.data.append(line)
    if current:
        yield current


def _node_table(keyword: Keyword) -> Array:
    """Rows of a number and three coordinates. Those left out are 0, and a normal may follow."""
    lines = [line.rstrip(", \t") for line in keyword.data]
    if len(commas := {line.count(",") for line in lines}) != 1 or any(
        ",," in n.replace(" ", "") for n in lines
    ):
        commas = {3}
        lines = [",".join(item.strip() or "0" for item in f"{line},,,".split(",")[:4]) for line in lines]
    text = " ".join(lines).replace(",", " ").replace("D", "e").replace("d", "e")
    width = commas.pop() + 1
    table = counted(numbers_in(text), len(lines) * width).reshape(-1, width)[:, :4]
    return np.pad(table, ((0, 0), (0, 4 - table.shape[1])))


def _element_table(keyword: Keyword) -> tuple[str, Array] | None:
    """The cell type, and rows of a number and the nodes. None for springs, masses and the like."""
    called = keyword.options["type"].upper()
    if _WITHOUT_EXTENT.match(called) or not keyword.data:
        return None
    values = numbers_in(" ".join(keyword.data).replace(",", " "), whole=True)
    if _LINES.match(called):
        rows = values.reshape(len(keyword.data), -1)
        # A beam may end with a node that orients it. A middle node comes second, except from meshio's B33H.
        is_curved = re.match(r"T.D3|B.2|PIPE.2|DC1D3|D?SAX2|MAX2", called)
        return "line", rows[:, [0, 1, 3 if is_curved else 2]]
    for dim, family in _FAMILIES.items():
        if match := family.match(called):
            cell_type = cell_type_of(dim, int(match[1]), called)
            width = 1 + SIZES[cell_type]
            if len(_items(keyword.data[0])) > width:  # CalculiX ignores the rest of a line
                values = numbers_in(" ".join(" ".join(row[:width]) for row in keyword.rows()), whole=True)
            if len(values) % width:
                raise ValueError(f"its rows do not all have a number and {width - 1} nodes")
            return cell_type, values.reshape(-1, width)
    raise refuse_cell_type(repr(called[:40]))


@dataclass(eq=False)
class Body:
    """A part, an instance or the model itself: each numbers its nodes and elements on its own."""

    name: str = ""
    nodes: list[Array] = field(default_factory=list)
    elements: list[tuple[str, Array]] = field(default_factory=list)
    definitions: list[Keyword] = field(default_factory=list)  # of sets and surfaces
    placement: list[list[str]] = field(default_factory=list)

    def take(self, keyword: Keyword) -> None:
        numbers = None
        if keyword.name == "node":
            if keyword.options.get("system", "R").upper() != "R":
                raise InputError("*Node with SYSTEM is not supported. Write Cartesian coordinates.")
            self.nodes.append(_node_table(keyword))
            numbers, kind = whole_numbers(self.nodes[-1][:, 0]), "nset"
        elif keyword.name == "element":
            if table := _element_table(keyword):
                self.elements.append(table)
            numbers, kind = table[1][:, 0] if table else np.empty(0, dtype=int), "elset"
        elif keyword.name in ("nset", "elset", "surface"):
            self.definitions.append(keyword)
        if numbers is not None and kind in keyword.options:
            options = {kind: keyword.options[kind]}
            self.definitions.append(Keyword(keyword.line, kind, options, [",".join(map(str, numbers))]))

    def placed(self, points: Array) -> Array:
        """An instance is moved, and then turned about an axis through two points."""
        for row in self.placement:
            values = np.array([*map(float, row), 0, 0])
            if len(row) <= 3:
                points = points + values[:3]
            else:
                from scipy.spatial.transform import Rotation

                axis = values[3:6] - values[:3]
                if not 0 < np.abs(axis).max() < 1e30:
                    raise ValueError("its axis has no direction")
                turn = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
                points = values[:3] + turn.apply(points - values[:3])
        return points
