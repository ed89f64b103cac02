"""The XML of an XDMF file: its includes, its references, and the data that it points to."""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.readers.raw_numbers import counted, numbers_in, reading, whole_numbers
from lrsg_mpi.readers.xml_files import own_text, parse_xml
from lrsg_mpi.text import read_bytes

_DEEPEST = 16  # of references and collections, which may form a loop


def option(element: Element, *keys: str, default: str = "") -> str:
    """An attribute under any of its names. Writers differ in the letter case of both."""
    given = {key.lower(): value for key, value in element.attrib.items()}
    return next((given[key.lower()] for key in keys if key.lower() in given), default).strip().lower()


class Document:
    def __init__(self, path: Path) -> None:
        self.folder = path.parent
        self.root = parse_xml(read_bytes(path), "Xdmf")
        self._included: dict[str, Element] = {}

    def children(self, parent: Element, tag: str) -> list[Element]:
        """With includes and references followed."""
        found = []
        for child in parent:
            found += self._include(child) if child.tag.endswith("}include") else [child]
        return [self._referent(child) for child in found if child.tag == tag]

    def _include(self, include: Element) -> list[Element]:
        root, name = self.root, include.get("href")
        if name:
            if name not in self._included:
                self._included[name] = parse_xml(read_bytes(self.folder / name), "Xdmf")
            root = self._included[name]
        pointer = re.fullmatch(r"\s*(\w+)\((.*)\)\s*", include.get("xpointer", "xpointer(/Xdmf/Domain/Grid)"))
        if pointer is None:
            raise ValueError("an include has no xpointer(...)")
        path = (
            re.sub(r"/(\d+)", lambda step: f"/*@{step[1]}", pointer[2])
            if pointer[1] == "element"
            else pointer[2]
        )
        # The tags of several siblings, or one element: XPath may match more, of which the first counts.
        if siblings := re.fullmatch(r"(.*)/\*\[(self::.*)\]", path):
            return [
                e
                for tag in re.findall(r"self::(\w+)", siblings[2])
                for e in _select(root, f"{siblings[1]}/{tag}")
            ]
        return _select(root, path)

    def _referent(self, element: Element) -> Element:
        for _ in range(_DEEPEST):
            path = element.get("Reference")
            if path is None:
                return element
            path = own_text(element).strip() if path.upper() == "XML" else path
            if not (found := _select(self.root, path)):
                raise ValueError(f"the reference {path!r} leads nowhere")
            element = found[0]
        raise ValueError("its references form a loop")

    def grids(self, parent: Element, depth: int = 0) -> Iterator[Element]:
        """The uniform grids; of a series in time, the first step."""
        if depth > _DEEPEST:
            raise ValueError("its collections form a loop")
        grids = self.children(parent, "Grid")
        for grid in grids[:1] if option(parent, "CollectionType") == "temporal" else grids:
            kind = option(grid, "GridType", default="uniform")
            if kind == "subset":
                raise InputError("Grids of type Subset are not supported. Save the mesh as a uniform grid.")
            yield from self.grids(grid, depth + 1) if kind in ("collection", "tree") else [grid]

    def values(self, item: Element) -> Array:
        """All values of a DataItem in a row."""
        kind, form = (
            option(item, "ItemType", "Type", default="uniform"),
            option(item, "Format", default="xml"),
        )
        if kind != "uniform" or form not in ("xml", "hdf", "binary"):
            raise InputError(
                f"A DataItem of type {kind[:40]!r} and format {form[:40]!r} is not supported for the mesh. "
                "Save it as uniform XML, HDF or binary data."
            )
        text = own_text(item).strip()
        count = math.prod(map(int, option(item, "Dimensions").split()))
        number_type = option(item, "NumberType", "DataType", default="float")
        if form == "hdf":
            values = self._from_hdf(text)
        elif form == "xml":
            values = numbers_in(text)
            if number_type != "float" and np.abs(values).max(initial=0) < 2**53:
                values = whole_numbers(values)
        else:
            letter = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}[number_type]
            width = {"1": 1, "2": 2, "4": 4, "8": 8}[
                option(item, "Precision", default="1" if "char" in number_type else "4")
            ]
            order = ">" if option(item, "Endian") == "big" else "<"
            start = int(option(item, "Seek", default="0"))
            values = np.frombuffer(read_bytes(self._beside(text)), f"{order}{letter}{width}", count, start)
        return counted(values, count) if option(item, "Dimensions") else values

    def _beside(self, name: str) -> Path:
        """Some programs write the path that the data had on their machine."""
        for path in (self.folder / name, self.folder / PureWindowsPath(name).name):
            if path.is_file():
                return path
        raise InputError(f"Its data are in {name[:200]!r}, which is not there. Put that file beside it.")

    def _from_hdf(self, address: str) -> Array:
        import h5py

        name, _, dataset = address.rpartition(":") if ":/" not in address else address.rpartition(":/")
        with reading(f"HDF5 data {address!r}"), h5py.File(self._beside(name.strip()), "r") as file:
            if not isinstance(stored := file.get(dataset), h5py.Dataset) or stored.dtype.kind not in "iuf":
                raise ValueError("there are no such numbers")
            return np.ravel(stored[()])


def _select(root: Element, path: str) -> list[Element]:
    """The first element at an absolute XPath, or at `/*@1/*@2`, which counts children."""
    top = Element("top")
    top.append(root)
    if path.startswith("/*@"):
        for step in path.split("/*@")[1:]:
            top = top[int(step) - 1]
        return [top]
    try:
        return top.findall("." + path)[:1]
    except (SyntaxError, TypeError, KeyError):
        raise InputError(
            f"The XPath {path[:100]!r} is not supported. Save the mesh in a file of its own."
        ) from None
