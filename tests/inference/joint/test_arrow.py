import numpy as np
import pytest
from scipy.linalg import block_diag

from epijax.inference.engine.arrowhead import Arrowhead, ArrowheadInverse


@pytest.mark.parametrize(("local", "common", "sums"), [(3, 2, 2), (0, 2, 1), (2, 0, 0)])
def test_the_blocks_give_what_the_dense_matrix_does(local, common, sums):
    rng, places = np.random.default_rng(0), 4
    roots = rng.normal(size=(places, local + common, 9))
    each, size = roots @ roots.mT, places * local + common
    blocks, border = each[:, :local, :local], each[:, :local, local:]
    arrow = Arrowhead(blocks, border, each[:, local:, local:].sum(0), rng.normal(size=(size, sums)))
    edge = np.concatenate(border)
    dense = block_diag(*blocks, arrow.corner) + arrow.sums @ arrow.sums.T
    dense[: len(edge), len(edge) :] += edge
    dense[len(edge) :, : len(edge)] += edge.T
    inverse, exact = ArrowheadInverse(arrow), np.linalg.inv(dense)

    np.testing.assert_allclose(arrow.times(np.eye(size)), dense, atol=1e-12)
    np.testing.assert_allclose(inverse.solve(np.eye(size)), exact, atol=1e-12)
    assert inverse.log_volume == pytest.approx(np.linalg.slogdet(exact)[1] / 2)
    second = np.r_[local : 2 * local, places * local : size]
    np.testing.assert_allclose(inverse.by_place()[1], exact[np.ix_(second, second)], atol=1e-12)
    np.testing.assert_allclose(np.cov(inverse.draw(rng, 100_000)), exact, atol=0.02 * exact.max())
