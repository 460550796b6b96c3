"""The numerical environment of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ift.precision import jax_settings

_controller = cache(ThreadpoolController)


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """Trial points overflow as a matter of course, and BLAS's own threads only slow matrices this small."""
    with jax_settings(), np.errstate(all="ignore"), _controller().limit(limits=1, user_api="blas"):
        yield
