"""The compiled loop of `P^T K_l P`, for all terms at once: each lane holds one term."""

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel
from lrsg_mpi.kernels.lanes import LANES, fma, load, store, zeros


@kernel
def galerkin_products(
    indptr: Array, indices: Array, values: Array, places: Array,
    p_indptr: Array, p_indices: Array, p_data: Array,
    slots: Array, columns: Array, products: Array, table: Array, keys: Array, out: Array,
) -> int:  # fmt: skip
    """Add these rows' share of `P^T K_l P` to `out`. Returns its number of entries, or -1 if out is short.

    P has the ghost rows too. Entry e is in the row and column `keys[e]`, and the zeroed square `table` takes
    e + 1 there. `slots`, filled with -1, `columns` and `products` are work space for one row of `K_l P`.
    """
    entries = 0
    for row in range(len(indptr) - 1):
        count = 0
        for entry in range(indptr[row], indptr[row + 1]):
            for link in range(p_indptr[indices[entry]], p_indptr[indices[entry] + 1]):
                column = p_indices[link]
                is_new = slots[column] < 0
                if is_new:
                    slots[column], columns[count] = count, column
                    count += 1
                for term in range(0, products.shape[1], LANES):
                    total = zeros(products) if is_new else load(products, slots[column], term)
                    total = fma(p_data[link], load(values, places[entry], term), total)
                    store(products, slots[column], term, total)
        for link in range(p_indptr[row], p_indptr[row + 1]):
            target = p_indices[link]
            for slot in range(count):
                if not table[target, columns[slot]]:
                    if entries == len(out):
                        return -1
                    keys[entries, 0], keys[entries, 1] = target, columns[slot]
                    entries += 1
                    table[target, columns[slot]] = entries
                found = table[target, columns[slot]] - 1
                for term in range(0, products.shape[1], LANES):
                    total = fma(p_data[link], load(products, slot, term), load(out, found, term))
                    store(out, found, term, total)
        for slot in range(count):
            slots[columns[slot]] = -1
    return entries
