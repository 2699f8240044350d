import numpy as np
import pytest
import tensorflow as tf

from mfgtf.backend import multiply


@pytest.mark.parametrize("matrix", [[[0, 2], [3, 0]], [[0, -2]], [[2, 0]], [[1, 2], [3, 4]]])
def test_a_product_has_its_matrixs_value_and_a_dense_gradient_in_a_graph(matrix):
    matrix, points = np.array(matrix, float), np.arange(6.0).reshape(2, 3)

    @tf.function(autograph=False)
    def product(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            value = multiply(matrix, x)
        return value, tape.gradient(value, x)

    value, slope = product(tf.constant(points))
    np.testing.assert_array_equal(value, matrix @ points)
    np.testing.assert_array_equal(slope.numpy(), matrix.T @ np.ones_like(value))
