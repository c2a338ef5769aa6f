"""One BLAS thread for work on small matrices.

numpy and scipy each bring a thread pool. Small calls that alternate between the two run several
times slower on two threads than on one, because each pool spins while the other works.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


@cache
def _pools() -> "ThreadpoolController":
    """The thread pools of the BLAS libraries. The search for them is slow, so it is done once."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, in a `with` block or as a decorator."""
    with _pools().limit(limits=1):
        yield
