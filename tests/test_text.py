"""Decoding text as editors save it."""

import pytest

from lrsg_mpi import InputError
from lrsg_mpi.text import read_text

TEXT = "café = 3 €\nx\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    (tmp_path / "a").write_text(TEXT, encoding, newline=newline)
    assert read_text(tmp_path / "a") == TEXT


def test_a_file_edited_in_two_encodings(tmp_path):
    (tmp_path / "a").write_bytes(TEXT.encode() + TEXT.encode("cp1252"))
    assert read_text(tmp_path / "a") == 2 * TEXT


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "cut").write_bytes(TEXT.encode("utf-16")[:-1])
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    for name, message in {
        "cut": "damaged",
        "binary": "not a text",
        "none": "no such",
        "": "cannot be",
    }.items():
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)
