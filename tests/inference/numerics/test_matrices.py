"""Each fast form against the dense textbook one."""

import numpy as np
from scipy.linalg import block_diag

from ift.inference.numerics.arrow import Arrow
from ift.inference.numerics.banded import BandedCholesky, leading_columns, to_band


def banded_matrices(rng, count, size, width):
    lower = np.triu(np.tril(rng.standard_normal((count, size, size))), 1 - width) + 4 * np.eye(size)
    return lower @ lower.swapaxes(1, 2)


def test_banded_cholesky_matches_dense():
    rng = np.random.default_rng(0)
    matrices, right = banded_matrices(rng, 3, 11, 4), rng.standard_normal((2, 3, 11))
    cholesky = BandedCholesky(to_band(matrices, 11)[..., :4])
    expected = np.linalg.solve(matrices, right[..., None])[..., 0]
    np.testing.assert_allclose(cholesky.colour(cholesky.whiten(right)), expected)
    np.testing.assert_allclose(2 * cholesky.log_diagonal().sum(axis=1), np.linalg.slogdet(matrices)[1])
    np.testing.assert_allclose(leading_columns(to_band(matrices, 3), 3), matrices[..., :3])


def test_a_bad_matrix_spoils_no_other_in_its_batch():
    rng = np.random.default_rng(1)
    matrices, right = banded_matrices(rng, 5, 9, 3), rng.standard_normal((5, 9))
    band = to_band(matrices, 9)[..., :3]
    band[1, 4, 0], band[2, 8, 0], right[3, 8] = -1.0, np.nan, np.inf
    cholesky = BandedCholesky(band)
    solution = cholesky.colour(cholesky.whiten(right))
    assert cholesky.failed.tolist() == [False, True, True, False, False]
    assert np.isnan(solution[3]).all()
    for index in (0, 4):
        np.testing.assert_allclose(matrices[index] @ solution[index], right[index])


def test_arrow_matches_the_dense_covariance():
    rng = np.random.default_rng(2)
    blocks, gradient = banded_matrices(rng, 3, 5, 5), rng.standard_normal((3, 5))
    spread = np.hstack([np.tile(np.eye(5, 2), (3, 1)), block_diag(*[np.eye(5)[:, 2:]] * 3)])
    covariance = np.linalg.inv(spread.T @ block_diag(*blocks) @ spread)
    arrow = Arrow.from_precision(blocks, 2)
    root = arrow.colour(np.eye(arrow.size)).T
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-12)
    np.testing.assert_allclose(
        arrow.solve(gradient).ravel(), spread @ covariance @ spread.T @ gradient.ravel()
    )
    np.testing.assert_allclose(2 * arrow.log_volume(), np.linalg.slogdet(covariance)[1])


def test_arrows_compose_as_their_roots_multiply():
    rng = np.random.default_rng(3)
    first, second = (Arrow.from_precision(banded_matrices(rng, 3, 5, 5), 2) for _ in range(2))
    noise = rng.standard_normal((4, first.size))
    np.testing.assert_allclose(first.after(second).colour(noise), first.colour(second.colour(noise)))
    np.testing.assert_allclose(first.widths(), np.linalg.norm(first.colour(np.eye(first.size)), axis=0))
