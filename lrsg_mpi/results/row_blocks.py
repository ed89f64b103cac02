"""Passes over many rows, in blocks that stay in the cache."""

from collections.abc import Callable, Iterator

_BLOCK_BYTES = 2**19
THREADED_ROWS = 50_000  # fewer are done before threads have paid for their start


def blocks(count: int, row_bytes: int, least: int) -> Iterator[slice]:
    step = max(least, _BLOCK_BYTES // max(row_bytes, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def for_each_block(count: int, step: int, work: Callable[[slice], None]) -> None:
    """Call `work` on slices of `step` rows, with as many threads as BLAS is allowed.

    Each thread takes whole blocks. BLAS would split every small product instead, which gains little on idle
    cores and is several times slower on busy ones.
    """

    def run(starts: range) -> None:
        for start in starts:
            work(slice(start, start + step))

    starts = range(0, count, step)
    if count < THREADED_ROWS:
        return run(starts)
    from concurrent.futures import ThreadPoolExecutor

    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    threads = min([library["num_threads"] or 1 for library in blas.info()], default=1)
    if threads == 1:
        return run(starts)
    # Python's lock leaves nothing to gain from more than a few.
    with blas.limit(limits=1), ThreadPoolExecutor(min(threads, 8)) as pool:
        list(pool.map(run, [starts[first : first + 16] for first in range(0, len(starts), 16)]))
