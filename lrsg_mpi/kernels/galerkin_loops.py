"""The compiled loop of `P^T K_l P`, for all terms at once: each lane holds one term."""

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel
from lrsg_mpi.kernels.lanes import LANES, fma, load, store, zeros


@kernel
def galerkin_products(
    indptr: Array, indices: Array, values: Array, p_indptr: Array, p_indices: Array, p_data: Array,
    places: Array, columns: Array, products: Array, table: Array, keys: Array, out: Array,
) -> int:  # fmt: skip
    """Add these rows' share of `P^T K_l P` to `out`. Returns its number of entries, or -1 if out is short.

    P has the ghost rows too. Entry e is in the row and column `keys[e]`, and the zeroed square `table` takes
    e + 1 there. `places`, filled with -1, `columns` and `products` are work space for one row of `K_l P`.
    """
    entries = 0
    for row in range(len(indptr) - 1):
        count = 0
        for entry in range(indptr[row], indptr[row + 1]):
            for link in range(p_indptr[indices[entry]], p_indptr[indices[entry] + 1]):
                column = p_indices[link]
                is_new = places[column] < 0
                if is_new:
                    places[column], columns[count] = count, column
                    count += 1
                for term in range(0, products.shape[1], LANES):
                    total = zeros(products) if is_new else load(products, places[column], term)
                    store(products, places[column], term, fma(p_data[link], load(values, entry, term), total))
        for link in range(p_indptr[row], p_indptr[row + 1]):
            target = p_indices[link]
            for place in range(count):
                if not table[target, columns[place]]:
                    if entries == len(out):
                        return -1
                    keys[entries, 0], keys[entries, 1] = target, columns[place]
                    entries += 1
                    table[target, columns[place]] = entries
                found = table[target, columns[place]] - 1
                for term in range(0, products.shape[1], LANES):
                    total = fma(p_data[link], load(products, place, term), load(out, found, term))
                    store(out, found, term, total)
        for place in range(count):
            places[columns[place]] = -1
    return entries
