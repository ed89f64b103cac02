"""The parts of an HDF5 file that one process handles: all but the values of its spread datasets."""

import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.storage.raw_file import ShieldedStream
from lrsg_mpi.text import PathLike


@contextmanager
def writing(temporary: Path, path: PathLike, mode: str, **options: int) -> Iterator[Any]:
    """The h5py file `temporary`, whose faults are reported as those of `path`."""
    import h5py

    with (
        ShieldedStream.opened(temporary, path) as stream,
        h5py.File(stream, mode, libver=("v108", "v108"), **options) as file,
    ):
        yield file


def reserve(file: Any, name: str, shape: tuple[int, int], dtype: np.dtype[Any]) -> int:
    """Make a contiguous dataset without writing to it, and return where in the file it starts."""
    from h5py import h5d, h5p

    layout = h5p.create(h5p.DATASET_CREATE)
    layout.set_alloc_time(h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5d.FILL_TIME_NEVER)
    dataset = file.create_dataset(name, shape, dtype=dtype, dcpl=layout)
    dataset.attrs["crc32"] = 0
    return dataset.id.get_offset() or 0


def image_without(file: Any, spread: Collection[str]) -> Array:
    """The bytes of a copy of `file` in which the datasets `spread` have their shapes but take no room."""
    import h5py

    def copy(name: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            made = image.create_group(name)
        elif name in spread:
            made = image.create_dataset(name, item.shape, item.dtype)
        else:
            made = image.create_dataset(name, data=item[()], dtype=item.dtype)
        made.attrs.update(item.attrs)

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as image:
        image.attrs.update(file.attrs)
        file.visititems(copy)
    return np.frombuffer(buffer.getbuffer(), dtype=np.uint8)
