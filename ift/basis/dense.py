"""The bases whose functions all overlap."""

from ift.arrays import Floats
from ift.basis import fourier, rbf
from ift.errors import InputError
from ift.settings.basis import Basis


def dense_design(basis: Basis, s: Floats) -> tuple[Floats, Floats]:
    """Values and slopes d/ds of every function, unpinned, at s in [0, 1]: each (len(s), functions)."""
    if basis.name == "fourier":
        size = basis.size or fourier.DEFAULT_SIZE
        # Cosines and sines come in pairs, so an even size is rounded up.
        return fourier.fourier_design(s, size | 1, basis.period or fourier.DEFAULT_PERIOD)
    if basis.name == "rbf":
        size = basis.size or rbf.DEFAULT_SIZE
        return rbf.rbf_design(s, size, basis.width or rbf.DEFAULT_WIDTH_TIMES_SIZE / size)
    raise InputError(f"basis: {basis.name!r} is not a dense basis; use fourier or rbf")
