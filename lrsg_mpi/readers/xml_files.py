"""XML, however an editor saved it."""

import re
from xml.etree import ElementTree

from lrsg_mpi.errors import InputError
from lrsg_mpi.readers.raw_numbers import AGAIN
from lrsg_mpi.text import decode


def parse_xml(data: bytes, root_tag: str) -> ElementTree.Element:
    # The declared encoding is often not the one that the file was last saved in.
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", decode(data, "Its XML"))
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"Its XML cannot be read ({error}), and may be cut short. {AGAIN}") from None
    if root.tag != root_tag:
        raise InputError(f"Its XML starts with <{root.tag[:40]}>, not <{root_tag}>. Check the file's ending.")
    return root


def own_text(element: ElementTree.Element) -> str:
    """The text around an element's children."""
    return " ".join(filter(None, [element.text, *(child.tail for child in element)]))
