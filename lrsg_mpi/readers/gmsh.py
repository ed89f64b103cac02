"""Gmsh's formats 2.2, 4.0 and 4.1, ASCII and binary.

meshio's reader is not used: it fails on SaveAll and on names in a code page, and keeps only the first
numeric group of an entity.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import CELL_TYPES, SIZES
from lrsg_mpi.fem.grid import refuse_cell_type
from lrsg_mpi.readers.mesh_content import EVERY, Group, Members, MeshContent
from lrsg_mpi.readers.raw_numbers import AGAIN, Numbering, leading_alike, numbers_in, reading, whole_numbers
from lrsg_mpi.text import decode, narrow_bytes, read_bytes

_TYPES = {kind.gmsh: name for name, kind in CELL_TYPES.items()}
_OTHER_TYPES = {13: "wedge18", 14: "pyramid14", 18: "wedge15", 19: "pyramid13"}
_SECTION = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+-?(\d+)[ \t]+"?(.*)$', re.MULTILINE)

Block = tuple[str, Array, dict[int, Members]]  # cell type, nodes, and the rows of each physical tag
BinaryTypes = dict[str, str] | None


class _Numbers:
    """The numbers of one section, in turn. Kinds are "int", "size" and "real"."""

    def __init__(self, body: bytes, binary_types: BinaryTypes, *, whole: bool = False) -> None:
        self.body, self.types, self.at = body, binary_types, 0
        if binary_types is None:
            self.values = numbers_in(body, whole=whole)

    def take(self, kind: str, count: int) -> Array:
        if count < 0:
            raise ValueError("it has a negative count")
        if self.types is None:
            values = self.values[self.at : self.at + count]
            self.at += count
        else:
            values = np.frombuffer(self.body, self.types[kind], count, self.at)
            self.at += values.nbytes
        if len(values) < count:
            raise ValueError("it has too few numbers")
        return values.astype(np.float64, copy=False) if kind == "real" else whole_numbers(values)

    def records(self, count: int, width: int) -> tuple[Array, Array]:
        """Rows of a tag and `width` reals."""
        if self.types is None or count < 0:
            rows = self.take("real", count * (1 + width)).reshape(count, 1 + width)
            return whole_numbers(rows[:, 0]), rows[:, 1:]
        layout = [("tag", self.types["int"]), ("reals", self.types["real"], width)]
        records = np.frombuffer(self.body, layout, count, self.at)
        self.at += records.nbytes
        return records["tag"].astype(np.int64), records["reals"].astype(np.float64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> Array:
        return self.take("int", self.one("size"))

    def finish(self) -> None:
        if self.at < len(self.values) if self.types is None else self.body[self.at :].strip():
            raise ValueError("it has more numbers than it announces")


def read_gmsh(path: Path) -> MeshContent:
    sections = _sections(narrow_bytes(read_bytes(path)))
    is_parametric = "ParametricNodes" in sections
    node_section = "ParametricNodes" if is_parametric else "Nodes"
    for needed in ("MeshFormat", node_section, "Elements"):
        if needed not in sections:
            raise InputError(f"It has no ${needed} section: it is cut short or not a Gmsh mesh. {AGAIN}")
    with reading("$MeshFormat section"):
        version, types = _format(sections["MeshFormat"])
    groups: dict[tuple[int, int], list[int]] = {}
    for section in ("Entities", "PartitionedEntities"):
        if version >= 4 and section in sections:
            with reading(f"${section} section"):
                groups |= _entities(_Numbers(sections[section], types), version, section != "Entities")
    with reading(f"${node_section} section"):
        body = sections.pop(node_section)
        tags, points = (
            _nodes_4(body, types, version) if version >= 4 else _nodes_2(body, types, is_parametric)
        )
    content, numbering = MeshContent(points), Numbering(tags, "node")
    with reading("$Elements section"):
        body = sections.pop("Elements")
        for name, nodes, physical in (
            _elements_4(body, types, version, groups) if version >= 4 else _elements_2(body, types)
        ):
            block = content.add_block(
                name, CELL_TYPES[name].from_gmsh(numbering.positions(nodes, f"A {name}"))
            )
            content.groups += [Group(str(tag), block, rows, is_number=True) for tag, rows in physical.items()]
    for dim, tag, name in _NAME.findall(decode(sections.get("PhysicalNames", b""), "$PhysicalNames")):
        content.tag_names[int(dim), tag.lstrip("0")] = name.rstrip().removesuffix('"')
    if "Periodic" in sections:
        content.warnings.append("The mesh has periodic links, but periodic conditions are not imposed.")
    return content


def _sections(data: bytes) -> dict[str, bytes]:
    if re.match(rb"\s*\(\d+ ", data):
        raise InputError(
            "It is in ANSYS Fluent's format, which is not supported. 'meshio convert' writes that to a .msh "
            "file unless told '--output-format gmsh22'; or convert to .vtu."
        )
    if data.startswith(b"$NOD"):
        raise InputError("Gmsh's format 1 is not supported. Save the mesh with -format msh41 or msh22.")
    sections: dict[str, bytes] = {}
    at = 0
    while (start := data.find(b"$", at)) >= 0 and (opening := _SECTION.match(data, start)):
        name = opening[1].decode()
        end = data.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise InputError(f"It is cut short: ${name} has no $End{name}. {AGAIN}")
        if name in sections and name in ("Nodes", "Elements"):
            raise InputError(f"It has two ${name} sections. Open it in Gmsh and save it as one mesh.")
        sections[name] = data[opening.end() : end]
        at = end + 1
    return sections


def _format(body: bytes) -> tuple[float, BinaryTypes]:
    """The version, and the binary types if there are any."""
    line, _, rest = body.partition(b"\n")
    version, binary, size = (float(word) for word in line.split())
    if version not in (4, 4.1) and not 2 <= version < 3:
        raise InputError(
            f"Gmsh's format {version:g} is not supported. Save the mesh with -format msh41 or msh22."
        )
    if not binary:
        return version, None
    if rest[:4] not in (b"\1\0\0\0", b"\0\0\0\1") or size not in (4, 8):
        raise ValueError("it has no byte order")
    order = "<" if rest[0] else ">"
    return version, {"int": f"{order}i4", "size": f"{order}i{size:.0f}", "real": f"{order}f8"}


def _cell_type(code: int) -> str:
    if code not in _TYPES:
        raise refuse_cell_type(
            _OTHER_TYPES.get(code, f"{code} in Gmsh's numbering (of third or higher order)")
        )
    return _TYPES[code]


def _entities(numbers: _Numbers, version: float, partitioned: bool) -> dict[tuple[int, int], list[int]]:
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
            numbers.take("real", 6 if dim or version == 4 else 3)
            physical = np.abs(numbers.counted()).tolist()
            # The seams between partitions inherit the tags of the body that they cut.
            groups[dim, tag] = physical if parent_dim == dim else []
            if dim:
                numbers.counted()
    return groups


def _block_heads(numbers: _Numbers, version: float) -> Iterator[tuple[int, int, int, int]]:
    """Each block's dimension, entity, third number and length. The caller takes its rows in between."""
    for _ in range(numbers.take("size", 2 if version == 4 else 4)[0]):
        first, second, third = numbers.take("int", 3).tolist()
        yield *((second, first) if version == 4 else (first, second)), third, numbers.one("size")
    numbers.finish()


def _nodes_4(body: bytes, types: BinaryTypes, version: float) -> tuple[Array, Array]:
    numbers = _Numbers(body, types)
    tags, points = [], []
    for dim, _, parametric, count in _block_heads(numbers, version):
        width = 3 + (dim if parametric and 0 < dim <= 3 else 0)
        if version == 4:
            own_tags, coordinates = numbers.records(count, width)
        else:
            own_tags, coordinates = numbers.take("size", count), numbers.take("real", count * width)
        tags.append(own_tags)
        points.append(coordinates.reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(
    body: bytes, types: BinaryTypes, version: float, groups: dict[tuple[int, int], list[int]]
) -> Iterator[Block]:
    numbers = _Numbers(body, types, whole=True)
    for dim, entity, code, count in _block_heads(numbers, version):
        name = _cell_type(code)
        rows = numbers.take("int" if version == 4 else "size", count * (1 + SIZES[name]))
        yield (
            name,
            rows.reshape(count, 1 + SIZES[name])[:, 1:],
            dict.fromkeys(groups.get((dim, entity), []), EVERY),
        )


def _nodes_2(body: bytes, types: BinaryTypes, is_parametric: bool) -> tuple[Array, Array]:
    line, _, rest = body.lstrip().partition(b"\n")
    numbers = _Numbers(rest, types)
    if not is_parametric:
        nodes = [numbers.records(int(line), 3)]
    else:
        nodes = []
        for _ in range(int(line)):
            nodes.append(numbers.records(1, 3))
            dim = int(numbers.take("int", 2)[0])
            numbers.take("real", dim if dim in (1, 2) else 0)  # its place on a curve or a surface
    numbers.finish()
    return np.concatenate([tags for tags, _ in nodes]), np.concatenate([points for _, points in nodes])


def _elements_2(body: bytes, types: BinaryTypes) -> Iterator[Block]:
    line, _, rest = body.lstrip().partition(b"\n")
    if types is None:
        values = numbers_in(rest, whole=True)
    else:
        values = np.frombuffer(rest, types["int"], len(rest) // 4)
    at, remaining = 0, int(line)
    nodes, physical = defaultdict(list), defaultdict(list)
    while remaining > 0:
        # Text: number, type, tag count, tags, nodes. Binary: type, cell count, tag count, then the cells.
        code, count, tags = (values[at + 1], 1, values[at + 2]) if types is None else values[at : at + 3]
        name, count, tags = _cell_type(int(code)), int(count), int(tags)
        if count < 1 or tags < 0:
            raise ValueError("it has a negative count")
        width = (3 if types is None else 1) + tags + SIZES[name]
        if types is None:
            runs = leading_alike(values[at:], width, slice(1, 3))
        else:
            runs = leading_alike(values[at:], 3 + count * width, slice(0, 3))
        at += runs.size
        rows = runs if types is None else runs[:, 3:].reshape(-1, width)
        remaining -= len(rows)
        nodes[name].append(rows[:, -SIZES[name] :])
        physical[name].append(rows[:, -SIZES[name] - tags] if tags else np.zeros(len(rows), dtype=int))
    if remaining or at < len(values):
        raise ValueError("it has more numbers than it announces")
    for name, parts in nodes.items():
        labels = np.abs(np.concatenate(physical[name]))
        groups = np.unique(labels[labels > 0]).tolist()
        yield name, np.concatenate(parts), {tag: np.flatnonzero(labels == tag) for tag in groups}
