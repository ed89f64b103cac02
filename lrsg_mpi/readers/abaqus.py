"""Abaqus and CalculiX input files: flat, or with parts and an assembly.

meshio's reader keeps only the last block of nodes, drops the surfaces, gives some sets the wrong cells, and
knows no element for heat transfer.
"""

import re
from collections import defaultdict
from copy import deepcopy
from pathlib import Path

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import of_order
from lrsg_mpi.names import folded
from lrsg_mpi.readers.abaqus_deck import Body, Keyword, keywords
from lrsg_mpi.readers.mesh_content import Group, MeshContent, sides
from lrsg_mpi.readers.raw_numbers import AGAIN, Numbering, reading, whole_numbers

_SIDES = {
    "triangle": sides("12 23 31"),
    "quad": sides("12 23 34 41"),
    "tetra": sides("123 142 243 341"),
    "hexahedron": sides("1234 5876 1562 2673 3784 4851"),
    "wedge": sides("123 465 1452 2563 3641"),
    "pyramid": sides("1234 152 253 354 451"),
}
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import")
_CONSTRAINTS = {
    name.replace(" ", "").lower(): name
    for name in ("TIE", "EQUATION", "MPC", "CONTACT PAIR", "EMBEDDED ELEMENT")
}
_PIECE_OF_SURFACE = re.compile(r"_.*_(S\d|E\d|SPOS|SNEG)")  # a set that CAE makes for its own use


def read_abaqus(path: Path) -> MeshContent:
    model, warnings = Body(), []
    parts: dict[str, Body] = {}
    instances: list[Body] = []
    body = model
    for keyword in keywords(path):
        name, options = keyword.name, keyword.options
        with reading(f"*{name.capitalize()} on line {keyword.line}"):
            if name in _GENERATORS or (name == "system" and keyword.data):
                raise InputError(
                    f"*{name.upper()} (line {keyword.line}) is not supported. List all nodes and elements."
                )
            if name == "part":
                body = parts[folded(options["name"])] = Body(options["name"])
            elif name == "instance":
                body = deepcopy(parts[folded(options["part"])])
                body.name, body.placement = options["name"], keyword.rows()
                instances.append(body)
            elif name in ("endpart", "endinstance"):
                body = model
            elif name in _CONSTRAINTS:
                warnings.append(
                    f"The mesh file's *{_CONSTRAINTS[name]} is ignored: only shared nodes join cells."
                )
            else:
                body.take(keyword)
            # meshio calls every quadrilateral a CAX4P.
            if name == "element" and "AX" in options["type"].upper() and options["type"] != "CAX4P":
                warnings.append("The mesh's elements are axisymmetric, but the problem is solved in a plane.")
    if body is not model:
        raise InputError(f"It is cut short: the part or instance {body.name!r} does not end. {AGAIN}")
    bodies = instances or list(parts.values())
    if not any(own.nodes for own in (*bodies, model)):
        raise InputError("It has no *Node, so it is not an Abaqus mesh. Check the path.")
    content = _Assembly(bodies, model).content
    content.warnings += warnings
    if name == "element":  # the last keyword
        content.warn_if_cut_short()
    return content


class _Assembly:
    """All bodies in one mesh. A set is an array of positions among all its nodes or all its elements."""

    def __init__(self, bodies: list[Body], model: Body) -> None:
        self.content = MeshContent(np.empty((0, 3)))
        self._model = model
        self._bodies = {folded(body.name): body for body in bodies}
        self._numberings: dict[tuple[Body, str], tuple[Numbering, int]] = {}
        self._sets: dict[tuple[Body, str, str], Array] = {}
        self._spellings: dict[str, str] = {}
        self._ends = [0]  # of the blocks of elements
        for body in (*bodies, model):
            self._add_cells(body)
        self._surfaces: dict[tuple[Body, str], list[int]] = defaultdict(list)  # their blocks
        for body in (*bodies, model):
            for keyword in body.definitions:
                with reading(f"*{keyword.name.capitalize()} on line {keyword.line}"):
                    (self._add_surface if keyword.name == "surface" else self._add_set)(body, keyword)
        self._name_groups()

    def _add_cells(self, body: Body) -> None:
        table, first = np.concatenate([np.empty((0, 4)), *body.nodes]), len(self.content.points)
        nodes = Numbering(whole_numbers(table[:, 0]), "node")
        with reading(f"instance {body.name!r}"):
            self.content.points = np.concatenate([self.content.points, body.placed(table[:, 1:])])
        numbers = np.concatenate([np.empty(0, dtype=int), *(rows[:, 0] for _, rows in body.elements)])
        self._numberings[body, "nset"] = nodes, first
        self._numberings[body, "elset"] = Numbering(numbers, "element"), self._ends[-1]
        for cell_type, rows in body.elements:
            self.content.add_block(cell_type, first + nodes.positions(rows[:, 1:], f"A {cell_type}"))
            self._ends.append(self._ends[-1] + len(rows))

    def _key(self, name: str) -> str:
        self._spellings.setdefault(folded(name), name)
        return folded(name)

    def _positions(self, body: Body, kind: str, numbers: Array) -> Array:
        """Like Abaqus, pass over numbers that are not in use."""
        numbering, first = self._numberings[body, kind]
        found = numbering.find(numbers)
        return first + found[found >= 0]

    def _members(self, body: Body, kind: str, items: list[str]) -> Array:
        """Items are numbers or names of sets, perhaps after an instance's name and a dot."""
        numbers, members = defaultdict(list), [np.empty(0, dtype=int)]
        for item in items:
            owner = body
            if not item.isdecimal() and (body, kind, folded(item)) not in self._sets:
                prefix, _, rest = item.partition(".")
                owner, item = (
                    (self._bodies[folded(prefix)], rest) if folded(prefix) in self._bodies else (body, item)
                )
            if item.isdecimal():
                numbers[owner].append(int(item))
            elif (owner, kind, folded(item)) in self._sets:
                members.append(self._sets[owner, kind, folded(item)])
            else:
                raise ValueError(f"no set {item!r} comes before it")
        members += [self._positions(owner, kind, np.array(own, np.int64)) for owner, own in numbers.items()]
        return np.unique(np.concatenate(members))

    def _by_block(self, elements: Array) -> list[tuple[int, Array]]:
        blocks = np.searchsorted(self._ends, elements, side="right") - 1
        return [
            (block, elements[blocks == block] - self._ends[block]) for block in np.unique(blocks).tolist()
        ]

    def _add_set(self, body: Body, keyword: Keyword) -> None:
        kind, options = keyword.name, keyword.options
        owner = self._bodies[folded(options["instance"])] if "instance" in options else body
        members = [self._sets.get(key := (body, kind, self._key(options[kind])), np.empty(0, dtype=int))]
        if kind == "nset" and "elset" in options:
            for block, rows in self._by_block(self._members(owner, "elset", [options["elset"]])):
                members.append(self.content.blocks[block].nodes[rows].ravel())
        elif any(option.startswith("gen") for option in options):
            for row in keyword.rows():
                first, last, step = map(int, [*row, "1"][:3])
                members.append(
                    self._positions(
                        owner, kind, self._numberings[owner, kind][0].between(first, last, step or 1)
                    )
                )
        else:
            members.append(self._members(owner, kind, [item for row in keyword.rows() for item in row]))
        self._sets[key] = np.unique(np.concatenate(members))

    def _add_surface(self, body: Body, keyword: Keyword) -> None:
        kind, name = keyword.options.get("type", "element").lower(), self._key(keyword.options["name"])
        if "combine" in keyword.options or "crop" in keyword.options:
            kind = "derived"
        if kind == "node":
            self._sets[body, "nset", name] = self._members(body, "nset", [row[0] for row in keyword.rows()])
        items = defaultdict(list)
        for row in keyword.rows() if kind == "element" else ():
            items[row[1].upper() if len(row) > 1 else ""].append(row[0])
        for side, own in items.items():
            elements = self._members(body, "elset", own)
            self._surfaces[body, name] += (
                self._add_sides(elements, side) if side else self._add_free_sides(elements)
            )

    def _add_sides(self, elements: Array, side: str) -> list[int]:
        added = []
        for block, rows in self._by_block(elements):
            cells = self.content.blocks[block]
            table = _SIDES.get(of_order(cells.cell_type, 1) or "", [])
            if side in ("SPOS", "SNEG") and cells.dim < 3:  # a shell or a beam is the surface itself
                added.append(self.content.add_block(cells.cell_type, cells.nodes[rows]))
            elif re.fullmatch(r"[SE]\d", side) and 1 <= int(side[1]) <= len(table):
                added.append(self.content.add_sides(block, rows, table[int(side[1]) - 1]))
            elif cells.dim > 1:
                raise ValueError(f"a {cells.cell_type} has no side {side}")
        return added

    def _add_free_sides(self, elements: Array) -> list[int]:
        """Without a side, a surface is those sides of its elements that no other element shares."""
        by_size = defaultdict(list)
        for block, cells in enumerate(self.content.blocks[: len(self._ends) - 1]):
            chosen = np.isin(np.arange(*self._ends[block : block + 2]), elements)
            for side in _SIDES.get(of_order(cells.cell_type, 1) or "", []):
                by_size[len(side)].append(np.column_stack([chosen, cells.nodes[:, side]]))
        added = []
        for size, parts in by_size.items():
            rows = np.concatenate(parts)
            _, first, counts = np.unique(
                np.sort(rows[:, 1:], axis=1), axis=0, return_index=True, return_counts=True
            )
            free = rows[first[counts == 1]]
            added.append(
                self.content.add_block(("line", "triangle", "quad")[size - 2], free[free[:, 0] > 0, 1:])
            )
        return added

    def _names(self, body: Body, key: str, is_hidden: bool) -> list[str]:
        """An instance's set is INSTANCE.NAME, and also part of NAME unless the model's own set hides it."""
        name = self._spellings[key]
        if _PIECE_OF_SURFACE.fullmatch(name):
            return []
        if body is self._model:
            return [name]
        return [*([] if is_hidden else [name]), f"{body.name}.{name}"]

    def _name_groups(self) -> None:
        for (body, kind, key), members in self._sets.items():
            for name in self._names(body, key, (self._model, kind, key) in self._sets):
                if kind == "nset":
                    self.content.add_node_set(name, members)
                else:
                    self.content.groups += [Group(name, *part) for part in self._by_block(members)]
        for (body, key), blocks in self._surfaces.items():
            for name in self._names(body, key, (self._model, key) in self._surfaces):
                self.content.groups += [Group(name, block) for block in blocks]
