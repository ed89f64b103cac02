"""Values by node, moved between partitions and between meshes. All here is collective."""

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.transfer import Transfer


def fetched(group: Group, nodes: Array, rows: Array, wanted: Array) -> Array:
    """The rows at the `wanted` nodes, from whichever processes have them among their `nodes`.

    Node n passes through process `n % size`, so that none needs a table of all nodes.
    """

    def by_process(numbers: Array) -> list[Array]:
        homes = numbers % group.size
        return np.split(
            np.argsort(homes, kind="stable"), np.cumsum(np.bincount(homes, None, group.size))[:-1]
        )

    sent, asked = by_process(nodes), by_process(wanted)
    held = np.concatenate(group.exchange([nodes[part].astype(np.int64) for part in sent])) // group.size
    table = np.empty((len(held), *rows.shape[1:]))
    table[held] = np.concatenate(group.exchange([rows[part] for part in sent]))
    requests = group.exchange([wanted[part].astype(np.int64) for part in asked])
    found = np.empty((len(wanted), *rows.shape[1:]))
    for part, answer in zip(asked, group.exchange([table[r // group.size] for r in requests]), strict=True):
        found[part] = answer
    return found


def on_root(group: Group, nodes: Array, values: Array, count: int) -> Array:
    """A few columns at all `count` nodes on rank 0, with zeros where no process has any; empty elsewhere."""
    whole = np.zeros((count * group.is_root, *values.shape[1:]))
    for numbers, part in zip(group.gather(nodes), group.gather(np.ascontiguousarray(values)), strict=True):
        whole[numbers] = part
    return whole


def interpolated(group: Group, transfer: Transfer | None, old: Array, rows: Array, new: Array) -> Array:
    """From `rows` at this process's `old` nodes, those at its `new` ones. Only rank 0 has the `transfer`."""
    with group.together():
        whole = transfer.interpolation if transfer else sp.csr_matrix((0, 0))
    parts = [whole[numbers] for numbers in group.gather(new)]
    weights, columns, starts = (
        group.scatter(lambda rank, name=name: getattr(parts[rank], name))  # type: ignore[misc]
        for name in ("data", "indices", "indptr")
    )
    wanted, columns = np.unique(columns, return_inverse=True)
    own = sp.csr_matrix((weights, columns, starts), shape=(len(new), len(wanted)))
    return own @ fetched(group, old, rows, wanted)
