"""What a mesh file holds, whatever its format. readers/mesh_groups.py makes a grid of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import CELL_TYPES
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.readers.raw_numbers import AGAIN

Members = Array | slice
EVERY = slice(None)

_BY_SHAPE = {(kind.dim, kind.size): name for name, kind in CELL_TYPES.items()}
_UNSUPPORTED = {(3, 13): "pyramid13", (3, 15): "wedge15", (3, 18): "wedge18"}
_SIDE_TYPES = {2: "line", 3: "triangle", 4: "quad"}
_MOST_LABELS = 1000  # an array with more distinct values holds data, not groups
_SAME_PLACE = 1e-6  # of the extent: two files of one mesh may differ by single precision's rounding


def cell_type_of(dim: int, size: int, called: str) -> str:
    """The type with this dimension and number of nodes. `called` is the file's name for it."""
    if (dim, size) not in _BY_SHAPE:
        raise refuse_cell_type(f"{called} ({_UNSUPPORTED.get((dim, size), f'{size} nodes')})")
    return _BY_SHAPE[dim, size]


def sides(text: str) -> list[list[int]]:
    """A format's table of sides: the corners of each in turn, as digits counted from 1."""
    return [[int(digit) - 1 for digit in side] for side in text.split()]


@dataclass(frozen=True)
class Block:
    cell_type: str
    nodes: Array  # counted from 0; corners first

    @property
    def dim(self) -> int:
        return CELL_TYPES[self.cell_type].dim


@dataclass(frozen=True)
class Group:
    """The part of a named set that lies in one block."""

    name: str
    block: int
    members: Members = field(default_factory=lambda: EVERY)
    is_number: bool = False  # sets of different dimensions may share a number
    is_node_set: bool = False
    array: str | None = None  # the cell array that has `name` as a value


@dataclass
class MeshContent:
    points: Array
    blocks: list[Block] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    tag_names: dict[tuple[int, str], str] = field(default_factory=dict)  # by dimension and number
    warnings: list[str] = field(default_factory=list)

    def add_block(self, cell_type: str, nodes: Array) -> int:
        self.blocks.append(Block(cell_type, nodes))
        return len(self.blocks) - 1

    def add_tags(self, block: int, tags: Array, array: str | None = None) -> None:
        """Group a block's cells by a number for each."""
        self.groups += [Group(tag, block, rows, is_number=True, array=array) for tag, rows in _by_value(tags)]

    def add_cell_array(self, name: str, values: Array, rows_of_blocks: Mapping[int, Members]) -> None:
        """Group cells by an array's values, if they are few, and whole numbers or text."""
        if name == "gmsh:geometrical" or not _holds_labels(values):
            return
        for block, rows in rows_of_blocks.items():
            if values.dtype.kind == "U":
                self.groups += [Group(text, block, own) for text, own in _by_value(values[rows]) if text]
            else:
                self.add_tags(block, values[rows], name)

    def add_point_array(self, name: str, values: Array) -> None:
        if values.dtype.kind in "iu" and not name.startswith("vtk") and _holds_labels(values):
            marked = _by_value(values)
            if 1 < len(marked) < len(values):  # otherwise it marks nothing, or numbers the nodes
                for value, nodes in marked:
                    self.add_node_set(f"{name}={value}", nodes)

    def add_node_set(self, name: str, nodes: Array, *, is_number: bool = False) -> None:
        block = self.add_block("vertex", np.unique(nodes)[:, None])
        self.groups.append(Group(name, block, is_number=is_number, is_node_set=True))

    def add_sides(self, block: int, cells: Array, corners: Sequence[int]) -> int:
        """A new block with one side of these cells."""
        return self.add_block(_SIDE_TYPES[len(corners)], self.blocks[block].nodes[cells][:, corners])

    def check_nodes(self, count: int) -> None:
        for block in self.blocks:
            stray = block.nodes[(block.nodes < 0) | (block.nodes >= count)]
            if len(stray):
                raise InputError(
                    f"A {block.cell_type} refers to node {stray[0]} (from 0), of {count:,} nodes. {AGAIN}"
                )

    def warn_if_cut_short(self) -> None:
        """For a file with no mark of its end, whose cells come last: lost cells leave their nodes behind."""
        used = np.zeros(len(self.points), dtype=bool)
        self.check_nodes(len(used))
        for block in self.blocks:
            used[block.nodes] |= block.dim > 1
        if not used.all():
            self.warnings.append(
                f"{np.sum(~used):,} nodes of the mesh are in no cell, and its file has no mark of its end. "
                "Check that it is not cut short."
            )

    def absorb(self, other: "MeshContent", numbers: Array) -> None:
        """Take over another's cells and groups. `numbers` are those of its nodes here."""
        other.check_nodes(len(numbers))
        self.groups += [replace(group, block=group.block + len(self.blocks)) for group in other.groups]
        self.blocks += [Block(block.cell_type, numbers[block.nodes]) for block in other.blocks]
        self.tag_names |= other.tag_names
        self.warnings += other.warnings

    def append(self, other: "MeshContent", *, join: bool) -> None:
        """Add another piece of the mesh. With `join`, its nodes that lie exactly on ours become ours."""
        numbers = self._find(other.points, 0) if join else np.full(len(other.points), -1)
        new = numbers < 0
        if new.any() and not new.all():
            self.warnings.append("The mesh's pieces are joined where nodes coincide, even along a slit.")
        numbers[new] = len(self.points) + np.arange(new.sum())
        self.points = np.concatenate([_in_space(self.points), _in_space(other.points)[new]])
        self.absorb(other, numbers)

    def overlay(self, tags: "MeshContent") -> None:
        """Take the groups of a second file, whose nodes are ours in any order, or which has none."""
        if not len(tags.points):
            self.absorb(tags, np.arange(len(self.points)))
            return
        tags.check_nodes(len(tags.points))
        numbers = self._find(tags.points, _SAME_PLACE)
        for block in tags.blocks:
            if len(stray := block.nodes[numbers[block.nodes] < 0]):
                raise InputError(
                    f"It has a node at {format_point(tags.points[stray[0]])}, where the mesh has none. "
                    "Write both files from the same mesh."
                )
        self.absorb(tags, numbers)

    def _find(self, points: Array, tolerance: float) -> Array:
        """Our node at each point, or -1."""
        from scipy.spatial import KDTree

        ours, theirs = _in_space(self.points), _in_space(points)
        if not len(ours) or not len(theirs):
            return np.full(len(theirs), -1)
        if not (np.abs(ours).max() < 1e30 and np.abs(theirs).max() < 1e30):
            raise InputError("A node's coordinates are not finite and below 1e30. Correct them.")
        slack = tolerance * np.ptp(ours, axis=0).max()
        if ours.shape == theirs.shape and np.abs(ours - theirs).max() <= slack:
            return np.arange(len(ours))  # this also keeps the two sides of a slit apart
        distances, nearest = KDTree(ours).query(theirs)
        return np.where(distances <= slack, nearest, -1)


def _in_space(points: Array) -> Array:
    return np.pad(np.asarray(points, dtype=np.float64), ((0, 0), (0, 3 - points.shape[1])))


def _holds_labels(values: Array) -> bool:
    if values.dtype.kind not in "iufU":
        return False
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == np.rint(values))).all():
        return False
    return len(np.unique(values)) <= _MOST_LABELS


def _by_value(values: Array) -> list[tuple[str, Array]]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    names = [value if isinstance(value, str) else str(int(value)) for value in distinct.tolist()]
    return list(zip(names, np.split(order, starts[1:]), strict=False))
