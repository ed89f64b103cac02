"""Nastran bulk data in small, large and free fields.

meshio's reader needs BEGIN BULK, which Gmsh does not write. It ignores coordinate systems and includes, and
takes a shell's angle or thickness for a node.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.readers.decks import deck_lines
from lrsg_mpi.readers.mesh_content import Group, MeshContent, cell_type_of
from lrsg_mpi.readers.raw_numbers import AGAIN, Numbering, reading

Row = TypeVar("Row")

# The dimension, and the numbers of nodes that a card may have.
_ELEMENTS = {
    **dict.fromkeys(["CBAR", "CBEAM", "CROD", "CTUBE"], (1, (2,))),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"], (2, (3,))),
    **dict.fromkeys(["CTRIA6", "CPLSTN6", "CPLSTS6"], (2, (3, 6))),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"], (2, (4,))),
    **dict.fromkeys(["CQUAD8", "CPLSTN8", "CPLSTS8"], (2, (4, 8))),
    **dict.fromkeys(["CQUAD", "CQUAD9"], (2, (4, 8, 9))),
    **dict.fromkeys(["CPYRAM", "CPYRA"], (3, (5, 13))),
    "CTETRA": (3, (4, 10)),
    "CPENTA": (3, (6, 15, 18)),
    "CHEXA": (3, (8, 20, 27)),
}
# Any other card that starts so is a cell too, and leaving it out would leave a hole.
_UNSUPPORTED = ("CTRI", "CTRA", "CQUAD", "CTETR", "CPENT", "CPYR", "CHEX", "CIHEX", "CQPST", "CTPST")
_CONSTRAINTS = ("RBE2", "RBE3", "RBAR", "MPC", "BGSET")
_INCLUDE = re.compile(r"\s*INCLUDE\s+(\S.*)", re.IGNORECASE)
_BULK = re.compile(r"\s*BEGIN\s+BULK", re.IGNORECASE)
# The comments in which HyperMesh, Femap and ANSA keep a property's name. Patran's precedes its card.
_NAMES = [
    re.compile(r'\$HMNAME PROP\w*\s+(\d+)\s*"([^"]+)"'),
    re.compile(r"\$ Femap.* Property (\d+) : (.+)"),
    re.compile(r"\$ANSA_NAME_COMMENT;(\d+);P\w+;([^;]+)"),
]
_PATRAN_NAME = re.compile(r"\$ Elements and Element Properties for region : (.+)")


@dataclass
class _Card:
    line: int
    name: str
    fields: list[str]

    def whole(self, index: int, default: int = 0) -> int:
        return int(self.fields[index] or default) if index < len(self.fields) else default

    def reals(self, first: int, count: int) -> list[float]:
        return [_real(text) for text in (self.fields[first : first + count] + [""] * count)[:count]]


def _real(text: str) -> float:
    """Nastran may leave out the exponent's letter, as in 1.5-3."""
    try:
        return float(text or 0)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])[dD]?(?=[-+])|[dD]", "e", text.replace(" ", ""), count=1))


def _fields(line: str) -> tuple[str, list[str]]:
    """The first field, and the data fields without the mark of continuation."""
    if "," in line:
        head, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in head else 8
        fields = (
            fields[:-1]
            if fields[-1].startswith(("+", "*")) and not re.match(r"\+\d*\.", fields[-1])
            else fields
        )
        is_marked = len(fields) == count + 1 and not re.fullmatch(r"[-+.\d][-+.\deEdD]*", fields[-1])
        return head, fields[:count] if is_marked else fields + [""] * (count - len(fields))
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return line[:8].strip(), [line[at : at + width].strip() for at in range(8, 72, width)]


def _cards(path: Path, names: dict[str, str]) -> list[_Card]:
    cards: list[_Card] = []
    has_begun, region = False, None
    for number, line in deck_lines(path, _INCLUDE):
        if line.startswith("$"):
            names.update(
                (match[1], match[2]) for pattern in _NAMES if (match := pattern.match(line.rstrip()))
            )
            region = match[1] if (match := _PATRAN_NAME.match(line.rstrip())) else region
        line = line.partition("$")[0].rstrip()
        if not line or line.startswith(("#", "//")):
            continue
        if _BULK.match(line) and not has_begun:
            cards, has_begun = [], True
            continue
        head, fields = _fields(line)
        if head.upper().startswith("ENDDATA"):
            return [*cards, _Card(number, "ENDDATA", [])]
        if head and head[0] not in "+*":
            # meshio writes CTETRA_ for a CTETRA of second order.
            cards.append(_Card(number, head.rstrip("*_ ").upper(), fields))
            if region and head[0] == "P":
                names[fields[0]], region = region, None
        elif cards:
            cards[-1].fields += fields
    if has_begun:
        raise InputError(f"It is cut short: BEGIN BULK has no ENDDATA. {AGAIN}")
    return cards


def read_nastran(path: Path) -> MeshContent:
    names: dict[str, str] = {}
    cards = defaultdict(list)
    for card in _cards(path, names):
        cards[card.name].append(card)
    for name in cards:
        if name.startswith(_UNSUPPORTED) and name not in _ELEMENTS:
            raise refuse_cell_type(name[:8])
    if not cards["GRID"]:
        raise InputError("It has no GRID cards, so it is not a Nastran mesh. Check the path.")
    numbers, points = _nodes(cards)
    content, nodes = MeshContent(points), Numbering(numbers, "node")
    element_numbers = {}
    for cell_type, rows in _elements(cards).items():
        block = content.add_block(cell_type, nodes.positions(rows[:, 2:], f"A {cell_type}"))
        content.add_tags(block, rows[:, 1])
        element_numbers[block] = rows[:, 0]
    content.groups = [group for group in content.groups if group.name != "0"]  # a blank property
    content.tag_names = {(dim, number): name for number, name in names.items() for dim in (1, 2, 3)}
    for card in (*cards["SET3"], *cards["SPC1"], *cards["SPC"]):
        with reading(f"card {card.name} on line {card.line}"):
            name = f"{card.name[:3].lower()}={card.whole(0)}"
            if card.name == "SET3" and card.fields[1].upper() == "ELEM":
                for block, own in element_numbers.items():
                    content.groups.append(Group(name, block, _listed(card.fields[2:], own)))
            elif card.name != "SET3" or card.fields[1].upper() == "GRID":
                listed = card.fields[1:5:3] if card.name == "SPC" else card.fields[2:]
                content.add_node_set(name, _listed(listed, numbers))
    if not cards["ENDDATA"]:
        content.warn_if_cut_short()
    if constraints := [name for name in _CONSTRAINTS if cards[name]]:
        content.warnings.append(
            f"The mesh file's {' and '.join(constraints)} cards are ignored: only shared nodes join cells."
        )
    return content


def _listed(fields: list[str], numbers: Array) -> Array:
    """Which of `numbers` a list names, alone or as A THRU B."""
    words = [field.upper() for field in fields if field]
    chosen = np.isin(numbers, [int(word) for word in words if word != "THRU"])
    for at in (at for at, word in enumerate(words) if word == "THRU"):
        chosen |= (numbers >= int(words[at - 1])) & (numbers <= int(words[at + 1]))
    return np.flatnonzero(chosen)


def _each(cards: list[_Card], parse: Callable[[_Card], Row]) -> list[Row]:
    rows = []
    try:
        for card in cards:
            rows.append(parse(card))
    except ValueError:
        with reading(f"card {card.name} on line {card.line}"):
            raise
    return rows


def _elements(cards: dict[str, list[_Card]]) -> dict[str, Array]:
    """By type, rows of the element's number, its property and its nodes."""
    rows = defaultdict(list)
    for name, (dim, _) in _ELEMENTS.items():
        for row in _each(cards[name], _element):
            rows[cell_type_of(dim, len(row) - 2, name)].append(row)
    return {cell_type: np.array(own, dtype=np.int64) for cell_type, own in rows.items()}


def _element(card: _Card) -> list[int]:
    sizes = _ELEMENTS[card.name][1]
    nodes = [int(field or 0) for field in card.fields[2 : 2 + sizes[-1]]]
    while nodes and not nodes[-1]:
        nodes.pop()
    if len(nodes) < sizes[0]:
        raise ValueError("it has too few nodes")
    if len(nodes) not in sizes or not all(nodes):
        raise refuse_cell_type(f"{card.name} with only some of its middle nodes (line {card.line})")
    return [card.whole(0), card.whole(1), *nodes]


def _nodes(cards: dict[str, list[_Card]]) -> tuple[Array, Array]:
    default = sum(_each(cards["GRDSET"][:1], lambda card: card.whole(1)))
    heads = np.array(
        _each(cards["GRID"], lambda card: (card.whole(0), card.whole(1, default))), dtype=np.int64
    )
    points = np.array(_each(cards["GRID"], lambda card: card.reals(2, 3)))
    definitions = [card for name, own in cards.items() if name.startswith("CORD") for card in own]
    systems = dict(_each(definitions, lambda card: (card.whole(0), card)))
    # meshio keeps its tags of nodes in this field, and defines no systems.
    for system in np.unique(heads[:, 1]).tolist() if systems else ():
        with reading(f"coordinate system {system}"), np.errstate(all="ignore"):
            points[heads[:, 1] == system] = _in_basic_system(points[heads[:, 1] == system], system, systems)
    return heads[:, 0], points


def _in_basic_system(points: Array, number: int, systems: dict[int, _Card]) -> Array:
    if not number:
        return points
    card = systems[number]
    if card.name not in ("CORD2R", "CORD2C", "CORD2S"):
        raise InputError(f"Nodes in a {card.name} system are not supported. Export them in the basic system.")
    first, second, third = points.T
    if card.name == "CORD2S":
        first, second, third = first * np.sin(np.radians(second)), third, first * np.cos(np.radians(second))
    if card.name != "CORD2R":
        first, second = first * np.cos(np.radians(second)), first * np.sin(np.radians(second))
    others = {other: definition for other, definition in systems.items() if other != number}
    origin, on_z, in_xz = _in_basic_system(np.reshape(card.reals(2, 9), (3, 3)), card.whole(1), others)
    y_axis = np.cross(on_z - origin, in_xz - origin)
    axes = np.array([np.cross(y_axis, on_z - origin), y_axis, on_z - origin])
    return origin + np.column_stack([first, second, third]) @ (axes / np.linalg.norm(axes, axis=1)[:, None])
