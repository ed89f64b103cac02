"""Products with all K_l to a given accuracy, from a few terms on each patch of neighbouring rows.

A field's modes are smooth, so on a small patch every `K_l y` is nearly a combination of a few of them. Those
are found anew for each y, as an interpolative decomposition of a sketch of the products. That needs no
geometry, and where terms are rough or of unlike kinds, it keeps more of them.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.kernels.stack_loops import sketch_products
from lrsg_mpi.linalg.blocks import allocate, write_product
from lrsg_mpi.linalg.spatial import PATCH_ROWS, SpatialTerms
from lrsg_mpi.progress import pulse

_SKETCH = 4  # random combinations of y's columns: as many as a stencil sees of a smooth function in 3D
_BUCKETS = 127  # rows of a patch's sketch; odd, so that each takes all of the combinations
_MOST_FITTED = 64  # terms: more would fit the buckets, and not the rows
_BATCH = 96  # patches' terms that are mixed at once, so that it is an efficient GEMM
_SINGLE_ACCURACY = 2e-6  # ten times the rounding of a single-precision GEMM
_SINGLE_RANGE = 1e7  # products of three such sizes leave room for a stencil's cancellation

Skeleton = tuple[Array, Array, Array | None]
Batch = list[tuple[Array, Array, slice]]  # each patch's rows and terms, and its place in the mixtures


def coupled_on_patches(
    spatial: SpatialTerms, y: Array, couplings: Array, accuracy: float
) -> Iterator[tuple[Array, Array]]:
    """Each patch's rows, and `sum_l K_l y C_l` in them, to this share of the size of its terms."""
    terms, rank, width = couplings.shape
    sizes = np.sqrt(np.einsum("lij,lij->li", couplings, couplings, dtype=np.float64))
    of_columns = sizes.max(axis=0)
    of_terms = (sizes / np.where(of_columns > 0, of_columns, 1)).max(axis=1)
    dtype = _precision(spatial, accuracy, y, couplings)
    x, flat = _combinations(y, of_columns), couplings.reshape(terms, rank * width).astype(dtype, copy=False)
    stack, room = _stacker(spatial, y, dtype), np.empty((_BATCH + _MOST_FITTED, rank * width), dtype)
    for batch, mixtures in _batches(_skeletons(spatial, x, of_terms, accuracy), dtype):
        mixed = flat if mixtures is None else np.matmul(mixtures, flat, out=room[: len(mixtures)])
        for rows, chosen, place in batch:
            yield rows, stack(rows, chosen) @ mixed[place].reshape(-1, width)


def project_on_patches(
    spatial: SpatialTerms, test: Array, y: Array, weights: Array, accuracy: float
) -> Array:
    """The matrices `test^T K_l y` over the local rows. `weights` say how much each term matters."""
    lengths = np.sqrt(np.einsum("ij,ij->j", y, y, dtype=np.float64))
    x = _combinations(y, 1 / np.where(lengths > 0, lengths, 1))
    size, dtype = y.shape[1] * test.shape[1], _precision(spatial, accuracy, y, test)
    total, waiting = np.zeros((spatial.terms, size)), np.empty((_BATCH + _MOST_FITTED, size), dtype)
    stack = _stacker(spatial, y, dtype)
    for batch, mixtures in _batches(_skeletons(spatial, x, weights, accuracy), dtype):
        found = np.empty(total.shape, dtype) if mixtures is None else waiting[: len(mixtures)]
        for rows, chosen, place in batch:
            tested = test[rows].astype(dtype, copy=False)
            np.matmul(stack(rows, chosen).T, tested, out=found[place].reshape(-1, test.shape[1]))
        total += found if mixtures is None else mixtures.T @ found
    return total.reshape(spatial.terms, y.shape[1], test.shape[1]).transpose(0, 2, 1)


def _precision(spatial: SpatialTerms, accuracy: float, y: Array, other: Array) -> DTypeLike:
    """That of `other`; or single, if it resolves the `accuracy` and nothing can leave its range."""
    sizes = [*spatial.sizes, np.abs(y[::101]).max(initial=0), max(other.max(), -other.min())]
    is_in_range = all(1 / _SINGLE_RANGE < size < _SINGLE_RANGE for size in sizes if size)
    return np.float32 if accuracy >= _SINGLE_ACCURACY and is_in_range else other.dtype


def _combinations(y: Array, weights: Array) -> Array:
    x, random = allocate(len(y), _SKETCH), np.random.default_rng(0)
    write_product(x, y, weights[:, None] * random.standard_normal((y.shape[1], _SKETCH)))
    return x


def _stacker(spatial: SpatialTerms, y: Array, dtype: DTypeLike) -> Callable[[Array, Array], Array]:
    """From rows and terms to `[K_k y]`, in a block that each call overwrites."""
    buffer = allocate(1, PATCH_ROWS * spatial.terms * y.shape[1] + LANES, dtype)
    return lambda rows, terms: spatial.stack(rows, terms.astype(np.uint32), y, buffer)


def _batches(skeletons: Iterator[Skeleton], dtype: DTypeLike) -> Iterator[tuple[Batch, Array | None]]:
    """Patches with their mixtures stacked, or a single patch that has none."""
    batch: Batch = []
    mixtures, count = [], 0
    for rows, terms, mixture in skeletons:
        if mixture is None:
            yield [(rows, terms, slice(None))], None
            continue
        batch.append((rows, terms, slice(count, count + len(terms))))
        mixtures.append(mixture)
        count += len(terms)
        if count >= _BATCH:
            yield batch, np.vstack(mixtures).astype(dtype)
            batch, mixtures, count = [], [], 0
    if batch:
        yield batch, np.vstack(mixtures).astype(dtype)


def _skeletons(spatial: SpatialTerms, x: Array, weights: Array, accuracy: float) -> Iterator[Skeleton]:
    """For each patch: its rows, a few terms k, and a mixture, so that `K_l y ~ mixture[k, l] K_k y`.

    A typical row of `[weights[l] K_l x]` is then right to `accuracy`, and term 0 is among the few.
    Where no few terms will do, they are all there, and there is no mixture.
    """
    count, width = spatial.terms, spatial.terms + -spatial.terms % LANES
    signs = np.random.default_rng(1).choice([-1.0, 1.0], (PATCH_ROWS, _SKETCH))
    work, sketch = allocate(_SKETCH, width), allocate(_BUCKETS, width)
    scales, divisors = np.pad(weights[None], ((0, 0), (0, width - count))), np.where(weights > 0, weights, 1)
    for number, rows in enumerate(spatial.patches):
        sketch.fill(0)
        sketch_products(*spatial.arrays, rows, x, scales, signs, work, sketch)
        terms, mixture = _interpolate(sketch[:, :count], accuracy**2 * len(rows))
        if mixture is not None:
            mixture *= divisors[terms, None] / divisors
            mixture[:, terms] = np.eye(len(terms))
        yield rows, terms, mixture
        pulse((number + 1) / len(spatial.patches))


def _interpolate(sketch: Array, allowed: float) -> tuple[Array, Array | None]:
    """Columns, 0 among them, and the combinations of them that leave `allowed` of the sketch's square."""
    from scipy.linalg import lapack

    gram = sketch.T @ sketch
    count = len(gram)
    if not 0 < gram[0, 0] < np.inf:
        return np.arange(count), None
    boost = np.sqrt(2 * gram.diagonal().max() / gram[0, 0])  # makes it the first pivot
    gram[0] *= boost
    gram[:, 0] *= boost
    factor, pivots, rank, _ = lapack.dpstrf(gram, tol=allowed / count)
    factor, pivots, rank = np.triu(factor[: max(rank, 1)]), pivots - 1, max(rank, 1)
    left = np.trace(gram) - np.cumsum(np.square(factor).sum(axis=1))
    # A fit of k columns hides the share k / _BUCKETS of what it leaves, and adds as much in other rows.
    rank = min(rank, 1 + np.count_nonzero(left > allowed * (1 - np.arange(rank) / _BUCKETS) ** 2))
    if rank > min(_MOST_FITTED, 0.8 * count) or not np.isfinite(left).all():
        return np.arange(count), None
    mixture = np.empty((rank, count))
    mixture[:, pivots] = lapack.dtrtrs(factor[:rank, :rank], factor[:rank])[0]
    mixture[0] *= boost
    return pivots[:rank], mixture
