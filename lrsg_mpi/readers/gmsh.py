"""Gmsh's formats 2.2 and 4.1, ASCII and binary.

meshio's reader is not used: it fails on SaveAll and on names in a code page, and keeps only the first
numeric group of an entity.
"""

import codecs
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import SIZES
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.text import decode, wide_encoding

_TYPES = {15: "vertex", 1: "line", 2: "triangle", 3: "quad", 4: "tetra", 5: "hexahedron"}
_OTHER_TYPES = {6: "prism", 7: "pyramid"}
_SECTION = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+"?(.*?)"?[ \t]*$', re.MULTILINE)
_AGAIN = "Save or copy the mesh again."

Block = tuple[str, Array, dict[int, Array | slice]]  # cell type, nodes, and the rows of each physical tag


@dataclass
class GmshFile:
    points: Array
    blocks: list[Block]  # with nodes counted from 0
    names: dict[tuple[int, int], str]  # by dimension and physical tag
    warnings: list[str] = field(default_factory=list)


class _Numbers:
    """The numbers of one section, in turn. Kinds are "int", "size" and "real"."""

    def __init__(self, body: bytes, binary_types: dict[str, str] | None, *, whole: bool = False) -> None:
        self.body, self.types, self.at = body, binary_types, 0
        if binary_types is None:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DeprecationWarning)  # how NumPy 1 reports a stray word
                self.values = np.fromstring(body, dtype=np.int64 if whole else np.float64, sep=" ")

    def take(self, kind: str, count: int) -> Array:
        if count < 0:
            raise ValueError("a negative count")
        if self.types is None:
            values = self.values[self.at : self.at + count]
            self.at += count
        else:
            values = np.frombuffer(self.body, self.types[kind], count, self.at)
            self.at += values.nbytes
        if len(values) < count:
            raise ValueError("too few numbers")
        return values.astype(np.float64 if kind == "real" else np.int64, copy=False)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> Array:
        return self.take("int", self.one("size"))

    def finish(self) -> None:
        if self.at < len(self.values) if self.types is None else self.body[self.at :].strip():
            raise ValueError("more numbers than announced")


def read_gmsh(data: bytes) -> GmshFile:
    if wide_encoding(data) or (data.startswith(b"$MeshFormat\r") and b"\n" not in data):
        data = decode(data, "the file").encode()
    sections = _sections(data.removeprefix(codecs.BOM_UTF8))
    for needed in ("MeshFormat", "Nodes", "Elements"):
        if needed not in sections:
            raise InputError(f"It has no ${needed} section: it is cut short or not a Gmsh mesh. {_AGAIN}")
    section = "MeshFormat"
    try:
        modern, types = _format(sections[section])
        groups: dict[tuple[int, int], list[int]] = {}
        for section in ("Entities", "PartitionedEntities"):
            if modern and section in sections:
                groups |= _entities(_Numbers(sections[section], types), partitioned=section != "Entities")
        section = "Nodes"
        tags, points = (_nodes_4 if modern else _nodes_2)(sections.pop(section), types)
        section = "Elements"
        body = sections.pop(section)
        blocks = list(_elements_4(body, types, groups) if modern else _elements_2(body, types))
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError, DeprecationWarning):
        raise InputError(f"Its ${section} section is damaged or incomplete. {_AGAIN}") from None
    named = _NAME.findall(decode(sections.get("PhysicalNames", b""), "$PhysicalNames"))
    names = {(int(dim), abs(int(tag))): name for dim, tag, name in named if name}
    mesh = GmshFile(points, _renumbered(blocks, tags), names)
    if "Periodic" in sections:
        mesh.warnings.append("The mesh has periodic links, but periodic conditions are not imposed.")
    return mesh


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    at = 0
    while (start := data.find(b"$", at)) >= 0 and (opening := _SECTION.match(data, start)):
        name = opening[1].decode()
        end = data.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise InputError(f"It is cut short: ${name} has no $End{name}. {_AGAIN}")
        if name in sections and name in ("Nodes", "Elements"):
            raise InputError(f"It has two ${name} sections. Open it in Gmsh and save it as one mesh.")
        sections[name] = data[opening.end() : end]
        at = end + 1
    return sections


def _format(body: bytes) -> tuple[bool, dict[str, str] | None]:
    """Whether the format is 4.1, and the binary types if there are any."""
    line, _, rest = body.partition(b"\n")
    version, binary, size = (float(word) for word in line.split())
    if version != 4.1 and not 2 <= version < 3:
        raise InputError(
            f"Gmsh's format {version:g} is not supported. Save the mesh with -format msh41 or msh22."
        )
    if not binary:
        return version == 4.1, None
    if rest[:4] not in (b"\1\0\0\0", b"\0\0\0\1") or size not in (4, 8):
        raise ValueError("no byte order")
    order = "<" if rest[0] else ">"
    return version == 4.1, {"int": f"{order}i4", "size": f"{order}i{size:.0f}", "real": f"{order}f8"}


def _cell_type(code: int) -> str:
    if code not in _TYPES:
        raise refuse_cell_type(_OTHER_TYPES.get(code, f"{code} in Gmsh's numbering (higher order)"))
    return _TYPES[code]


def _entities(numbers: _Numbers, *, partitioned: bool) -> dict[tuple[int, int], list[int]]:
    if partitioned:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))  # ghost entities
    groups = {}
    for dim, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag, parent_dim = numbers.one("int"), dim
            if partitioned:
                parent_dim = numbers.take("int", 2)[0]
                numbers.counted()
            numbers.take("real", 6 if dim else 3)
            physical = np.abs(numbers.counted()).tolist()
            # The seams between partitions inherit the tags of the body that they cut.
            groups[dim, tag] = physical if parent_dim == dim else []
            if dim:
                numbers.counted()
    return groups


def _nodes_4(body: bytes, types: dict[str, str] | None) -> tuple[Array, Array]:
    numbers = _Numbers(body, types)
    tags, points = [], []
    for _ in range(numbers.take("size", 4)[0]):
        dim, _entity, parametric = numbers.take("int", 3).tolist()
        count, width = numbers.one("size"), 3 + (dim if parametric else 0)
        tags.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(
    body: bytes, types: dict[str, str] | None, groups: dict[tuple[int, int], list[int]]
) -> Iterator[Block]:
    numbers = _Numbers(body, types, whole=True)
    for _ in range(numbers.take("size", 4)[0]):
        dim, entity, code = numbers.take("int", 3).tolist()
        name, count = _cell_type(code), numbers.one("size")
        rows = numbers.take("size", count * (1 + SIZES[name])).reshape(count, 1 + SIZES[name])
        yield name, rows[:, 1:], dict.fromkeys(groups.get((dim, entity), []), slice(None))
    numbers.finish()


def _nodes_2(body: bytes, types: dict[str, str] | None) -> tuple[Array, Array]:
    line, _, rest = body.lstrip().partition(b"\n")
    if types is not None:
        records = np.frombuffer(rest, [("tag", types["int"]), ("point", types["real"], 3)], int(line))
        return records["tag"].astype(np.int64), records["point"].astype(np.float64)
    rows = _Numbers(rest, None).values.reshape(int(line), 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _elements_2(body: bytes, types: dict[str, str] | None) -> Iterator[Block]:
    line, _, rest = body.lstrip().partition(b"\n")
    if types is None:
        values = _Numbers(rest, None, whole=True).values
    else:
        values = np.frombuffer(rest, types["int"], len(rest) // 4)
    at, remaining = 0, int(line)
    nodes, physical = defaultdict(list), defaultdict(list)
    while remaining > 0:
        # Text: number, type, tag count, tags, nodes. Binary: type, cell count, tag count, then the cells.
        code, count, tags = (values[at + 1], 1, values[at + 2]) if types is None else values[at : at + 3]
        name, count, tags = _cell_type(int(code)), int(count), int(tags)
        if count < 1 or tags < 0:
            raise ValueError("a negative count")
        width = (3 if types is None else 1) + tags + SIZES[name]
        if types is None:
            runs = _alike(values[at:], width, slice(1, 3))
        else:
            runs = _alike(values[at:], 3 + count * width, slice(0, 3))
        at += runs.size
        rows = runs if types is None else runs[:, 3:].reshape(-1, width)
        remaining -= len(rows)
        nodes[name].append(rows[:, -SIZES[name] :])
        physical[name].append(rows[:, -SIZES[name] - tags] if tags else np.zeros(len(rows), dtype=int))
    if remaining or at < len(values):
        raise ValueError("more numbers than announced")
    for name, parts in nodes.items():
        labels = np.abs(np.concatenate(physical[name]))
        groups = np.unique(labels[labels > 0]).tolist()
        yield name, np.concatenate(parts), {tag: np.flatnonzero(labels == tag) for tag in groups}


def _alike(values: Array, width: int, header: slice) -> Array:
    """The leading rows of `width` numbers that share the first one's header."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    end = 1
    while end < len(rows):
        same = (rows[end : 4 * end, header] == rows[0, header]).all(axis=1)
        if not same.all():
            return rows[: end + same.argmin()]
        end *= 4
    if not len(rows):
        raise ValueError("too few numbers")
    return rows


def _renumbered(blocks: list[Block], tags: Array) -> list[Block]:
    """Replace node tags, which may have gaps and any order, by positions in the file."""
    order = np.argsort(tags, kind="stable").astype(np.int32)
    ordered = tags[order]
    if not len(tags) or (np.diff(ordered) == 0).any():
        raise InputError(f"It has no nodes, or two nodes with one number. {_AGAIN}")
    gapless = ordered[-1] - ordered[0] == len(tags) - 1
    renumbered = []
    for name, nodes, physical in blocks:
        if gapless:
            places, missing = nodes - ordered[0], (nodes < ordered[0]) | (nodes > ordered[-1])
        else:
            places = np.searchsorted(ordered[:-1], nodes)
            missing = ordered[places] != nodes
        if missing.any():
            raise InputError(f"A {name} refers to node {nodes[missing][0]}, which it does not have. {_AGAIN}")
        renumbered.append((name, np.take(order, places), physical))
    return renumbered
