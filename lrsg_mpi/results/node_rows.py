"""Rows by node number, from the processes that hold them to those that want them."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group


def rows_at(group: Group, n_x: int, held: Array, values: Array, wanted: Array) -> Array:
    """The rows of the `wanted` nodes, given `values` of the `held` ones; 0 if nobody holds one. Collective.

    The rows pass through processes that each look after an even share of the numbers.
    """
    share = group.share(n_x)
    starts = group.offsets(len(share))[1:-1]

    def sent(nodes: Array) -> tuple[Array, Array, list[Array]]:
        order = np.argsort(nodes, kind="stable")
        cuts = np.searchsorted(nodes[order], starts)
        return order, cuts, group.exchange(np.split(nodes[order].astype(np.int64), cuts))

    home = np.zeros((len(share), *values.shape[1:]))
    order, cuts, arrivals = sent(held)
    for nodes, rows in zip(arrivals, group.exchange(np.split(values[order], cuts)), strict=True):
        home[nodes - share.start] = rows
    order, _, questions = sent(wanted)
    found = np.empty((len(wanted), *values.shape[1:]))
    found[order] = np.concatenate(group.exchange([home[nodes - share.start] for nodes in questions]))
    return found
