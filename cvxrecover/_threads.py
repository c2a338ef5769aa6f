"""One BLAS thread for work on small matrices.

numpy and scipy each bring a thread pool. Small calls that alternate between the two run several
times slower on two threads than on one, because each pool spins while the other works.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    with _pools().limit(limits=1):
        yield
