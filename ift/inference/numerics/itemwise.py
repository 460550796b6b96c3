"""A compiled function of one item, applied to arrays of any number of them."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from ift.arrays import Floats
from ift.inference.numerics.batches import halved, map_batches
from ift.inference.numerics.compiled import Compiled, floats

Shape = tuple[int, ...]
CACHED_NUMBERS = 2**17  # a call's output should stay in the processor's cache
JOB_CALLS = 8  # fewer are not worth handing to another thread


class Kernel:
    def __init__(
        self,
        subject: tuple[str | None, ...],
        function: Callable[..., Sequence[Array]],
        shapes: Sequence[Shape],
        numbers: int,
        most: int,
    ) -> None:
        """An item's output holds about `numbers` numbers, and a call takes at most `most` items."""
        self.shapes, self.chunk = shapes, min(2 ** int(math.log2(max(CACHED_NUMBERS / numbers, 1))), most)
        self.cuts = np.cumsum([0, *(math.prod(shape) for shape in shapes)])

        def unpack(row: Array) -> Sequence[Array]:
            spans = zip(self.cuts[:-1], self.cuts[1:], shapes, strict=True)
            return function(*(row[first:last].reshape(shape) for first, last, shape in spans))

        # One packed argument, because each argument of a jitted call costs as much as many items.
        self.compiled = Compiled(
            (function.__qualname__, *subject), jax.vmap(unpack), floats(self.chunk, self.cuts[-1])
        )

    def __call__(self, leading: Shape, *arrays: np.ndarray) -> list[Floats]:
        """The arrays broadcast over the `leading` axes."""
        count = math.prod(leading)
        packed = np.empty((-(-count // self.chunk) * self.chunk, self.cuts[-1]))
        view = packed[:count].reshape(*leading, -1)
        for first, last, shape, array in zip(self.cuts, self.cuts[1:], self.shapes, arrays, strict=False):
            view[..., first:last] = array.reshape(*array.shape[: array.ndim - len(shape)], last - first)
        packed[count:] = packed[0]
        parts = self.compiled(packed[: self.chunk])
        outputs: list[Floats] = [np.empty((len(packed), *part.shape[1:])) for part in parts]

        def fill(span: slice) -> tuple[()]:
            for first in range(len(packed))[span][:: self.chunk]:
                own = self.compiled(packed[first : first + self.chunk]) if first else parts
                for output, part in zip(outputs, own, strict=True):
                    output[first : first + self.chunk] = part
            return ()

        map_batches(fill, len(packed), halved(len(packed), JOB_CALLS * self.chunk, np.inf))
        return [output[:count].reshape(*leading, *output.shape[1:]) for output in outputs]
