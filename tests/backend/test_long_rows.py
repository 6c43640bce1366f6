import numpy as np
import pytest

from jaxreg.backend import long_rows, workers


@pytest.mark.parametrize("size", [50, 200_001])
def test_pieces_give_the_plain_results_whatever_the_number_of_threads(size):
    rows, vector, shares = (np.random.default_rng(0).normal(size=shape) for shape in ((3, size), size, 3))

    def results():
        sums = long_rows.by_rows(lambda x: x.cumsum(-1), rows)
        return long_rows.row_products(rows, vector), long_rows.plus_rows(vector, rows, shares), sums

    with workers.serial_blas, workers.side_by_side(99) as submit:
        alone, shared = submit(results).result(), results()
    for one, other, wanted in zip(alone, shared, (rows @ vector, vector + shares @ rows, rows.cumsum(1)), strict=True):
        np.testing.assert_array_equal(one, other)
        np.testing.assert_allclose(one, wanted, atol=1e-8)
