from itertools import product

import numpy as np

from hpcbpx.codes.grid import is_gray, rank_factors


def check(matrix):
    k, b = matrix.shape
    symbol = tuple(np.flatnonzero(matrix).tolist())
    factors = rank_factors(symbol, k, b)
    total = np.zeros((k, b), dtype=object)
    for rows, columns in factors:
        for (row, left), (column, right) in product(rows.items(), columns.items()):
            assert type(left * right) is int
            assert left * right != 0
            total[row, column] += left * right
    assert (total == matrix).all()
    assert len(factors) == np.linalg.matrix_rank(matrix)
    assert is_gray(symbol, b) == (len(factors) > 1)
    return factors


def test_every_small_matrix():
    for cells in product((0, 1), repeat=12):
        check(np.reshape(cells, (3, 4)))


def test_random_matrices_of_short_rank():
    generator = np.random.default_rng(0)
    for _ in range(200):
        matrix = generator.integers(0, 2, (7, 7))
        matrix[0] &= 1 - matrix[1]
        matrix[2] = matrix[0] + matrix[1]
        check(matrix)


def test_weights_are_one_where_grouping_reaches_the_rank():
    factors = check(np.array([[1, 1, 0], [0, 0, 1], [1, 1, 1]]))
    assert factors == [({0: 1, 2: 1}, {0: 1, 1: 1}), ({1: 1, 2: 1}, {2: 1})]
