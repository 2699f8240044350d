"""The residual network wᵀN(y), with its gradient and exact Laplacian written out.

Agents are columns: with the long axis last, XLA's CPU loops vectorise at any width. A quantity that depends on time
alone has T columns, where T is 1 while all agents share one time and N when each has its own.
"""

from functools import cached_property
from typing import Any

import tensorflow as tf

from mfgtf.backend import Tensor, Weights, total
from mfgtf.potential.networks.activations import Activation, Keep


def weighted_sum(factor: Tensor, values: Tensor) -> Tensor:
    """Return Σⱼ factorⱼ valuesⱼ, `[1, N]`, as a matrix product when the factor is the same for all agents."""
    return tf.matmul(factor, values, transpose_a=True) if factor.shape[1] == 1 else total(factor * values)


def repeated(column: Tensor, like: Tensor) -> Tensor:
    """Give each agent of `like` a shared column, by a product: XLA sums its gradient faster than a broadcast's."""
    if column.shape[1] != 1 or like.shape[1] is None:
        return column
    return column @ tf.ones([1, like.shape[1]], like.dtype)


@tf.custom_gradient
def adjoint_product(matrix: Tensor, values: Tensor) -> Any:
    """Return `matrix @ values`. Its gradient transposes the matrix first: XLA's fast kernels take no `transpose_a`."""
    return matrix @ values, lambda seed: (tf.matmul(seed, values, transpose_b=True), tf.transpose(matrix) @ seed)


class ResNet:
    """u₀ = σ(K₀y + b₀), uᵢ = uᵢ₋₁ + σ(Kᵢuᵢ₋₁ + bᵢ), read out by w. Each result is built when first asked for.

    Args:
        weights: `kernel` `[m, r]`, and `kernel_i` `[m, m]` and `bias_i` `[m, 1]` for i from 1 to `depth`.
            It may also hold the first kernel `transposed`.
        first: K₀y + b₀, `[m, N]`.
        readout: w, `[m, T]`.
        scale: ∂y/∂x for each input, `[r, T]`, if not one. The gradient and Laplacian are those in x.
        keep: as in `BasePotential.jet`. It rules out a `scale`.
    """

    def __init__(
        self,
        weights: Weights,
        depth: int,
        activation: Activation,
        first: Tensor,
        readout: Tensor,
        scale: Tensor | None = None,
        keep: Keep | None = None,
    ) -> None:
        self.kernel, self.readout, self.scale, self.keep = weights["kernel"], readout, scale, keep
        self.transposed = weights.get("transposed")
        self.product = adjoint_product if keep else tf.matmul
        self.kernels = [weights[f"kernel_{layer + 1}"] for layer in range(depth)]
        self.features, slope, curvature = activation(first)
        self.slopes, self.curvatures = [slope], [curvature]
        for layer, kernel in enumerate(self.kernels):
            bias = repeated(weights[f"bias_{layer + 1}"], first)
            value, slope, curvature = activation(self.product(kernel, self.features) + bias)
            self.features += value
            self.slopes.append(slope)
            self.curvatures.append(curvature)

    @cached_property
    def value(self) -> Tensor:
        return weighted_sum(self.readout, self.features)

    @cached_property
    def _adjoints(self) -> list[Tensor]:
        """∂value/∂uᵢ for each layer."""
        adjoints = [self.readout]
        for kernel, slope in zip(self.kernels[::-1], self.slopes[:0:-1], strict=True):
            adjoints.insert(0, adjoints[0] + self._pull_back(kernel, adjoints[0], slope))
        return adjoints

    @cached_property
    def gradient(self) -> Tensor:
        if self.transposed is None:
            gradient = self._pull_back(self.kernel, self._adjoints[0], self.slopes[0])
        else:  # the gradient of K₀ᵀ, unlike that of K₀, transposes no array that grows with the dimension
            gradient = self.product(self.transposed, self._adjoints[0] * self.slopes[0])
        return gradient if self.scale is None else gradient * self.scale

    def along_bias(self, direction: Tensor) -> Tensor:
        """Return the value's rate of change when b₀ moves at the rate `direction`."""
        return self._first_layer_sum(direction, self.slopes[0])

    @cached_property
    def laplacian(self) -> Tensor:
        squares = self.kernel * self.kernel
        norms = tf.reduce_sum(squares, 1, keepdims=True) if self.scale is None else squares @ self.scale**2
        laplacian = self._first_layer_sum(norms, self.curvatures[0])
        if self.keep and len(self.kernels) == 1 and 2 * self.kernel.shape[1] > self.kernel.shape[0]:
            return laplacian + self._kept_residual_term(self.keep)
        for layer, norms in enumerate(self._gradient_norms(), 1):
            laplacian += weighted_sum(self._adjoints[layer], self.curvatures[layer] * norms)
        return laplacian

    def _kept_residual_term(self, keep: Keep) -> Tensor:
        """Return the one residual layer's part of the Laplacian, Σⱼ cⱼ sᵀMⱼs, in a form whose adjoint needs no Mⱼs.

        The Mⱼ are symmetric, so the derivative in s is 2 Σⱼ cⱼMⱼs. That is kept, and a term equal to zero carries it.
        """
        factors, slopes = self._adjoints[1] * self.curvatures[1], tf.stop_gradient(self.slopes[0])
        forms = self._forms(tf.matmul(self.kernel, self.kernel, transpose_b=True), slopes)
        norms = keep("norms", tf.reduce_sum(forms * slopes, 1))
        pull = tf.stop_gradient(keep("pull", tf.reduce_sum(forms * factors[:, None], 0)))
        return total(factors * norms + 2 * pull * (self.slopes[0] - slopes))

    def _forms(self, gram: Tensor, slopes: Tensor) -> Tensor:
        """Return Mⱼs, `[m, m, N]`, where Mⱼ = gram ⊙ kⱼkⱼᵀ for each row kⱼ of K₁."""
        return self._fold(self.kernels[0][:, :, None] * gram * self.kernels[0][:, None], slopes)

    def _first_layer_sum(self, factor: Tensor, values: Tensor) -> Tensor:
        if not self.kernels:
            return weighted_sum(factor * self.readout, values)
        return weighted_sum(factor, self._adjoints[0] * values)

    def _gradient_norms(self) -> list[Tensor]:
        """Return |∇ₓ(Kᵢuᵢ₋₁)ⱼ|² for every unit j of every residual layer i.

        The Jacobian of u₀ is `[m, r]` for each agent. Only the Gram matrix G of K₀'s rows enters these norms, so
        when r > m the pair (G, I) is pushed through the layers instead, and no array grows with the dimension.
        """
        if not self.kernels:
            return []
        width, rank = self.kernel.shape
        if rank <= width:
            seed = self.kernel[:, :, None] if self.scale is None else self.kernel[:, :, None] * self.scale
            return [tf.reduce_sum(side * side, 1) for side in self._push(seed)]
        if self.scale is None:
            gram = tf.matmul(self.kernel, self.kernel, transpose_b=True)[:, :, None]
        else:
            pairs = tf.reshape(self.kernel[:, None] * self.kernel, [width * width, rank])
            gram = tf.reshape(pairs @ self.scale**2, [width, width, tf.shape(self.scale)[1]])
        if len(self.kernels) == 1 and gram.shape[2] == 1:  # the paper's network: one product and one pass
            return [tf.reduce_sum(self._forms(gram[:, :, 0], self.slopes[0]) * self.slopes[0], 1)]
        sides = zip(self._push(gram), self._push(tf.eye(width, dtype=gram.dtype)[:, :, None]), strict=True)
        return [tf.reduce_sum(left * right, 1) for left, right in sides]

    def _push(self, seed: Tensor) -> list[Tensor]:
        """Return Kᵢ (∂uᵢ₋₁/∂(K₀y)) seed, `[m, k, N]`, for each residual layer."""
        jacobian = self.slopes[0][:, None] * seed
        if seed.shape[2] == 1:
            pushed = [self._fold(self.kernels[0][:, None] * tf.transpose(seed[:, :, 0]), self.slopes[0])]
        else:
            pushed = [self._apply(self.kernels[0], jacobian)]
        for kernel, slope in zip(self.kernels[1:], self.slopes[1:], strict=False):
            jacobian += slope[:, None] * pushed[-1]
            pushed.append(self._apply(kernel, jacobian))
        return pushed

    def _pull_back(self, matrix: Tensor, factor: Tensor, values: Tensor) -> Tensor:
        """Return matrixᵀ (factor ⊙ values)."""
        if factor.shape[1] == 1:
            return self.product(tf.transpose(matrix * factor), values)
        return self.product(tf.transpose(matrix), factor * values)

    def _apply(self, kernel: Tensor, jacobian: Tensor) -> Tensor:
        """Multiply every agent's `[m, k]` matrix in `[m, k, N]` by `kernel`."""
        (width, rank), agents = jacobian.shape[:2], tf.shape(jacobian)[2]
        return tf.reshape(self.product(kernel, tf.reshape(jacobian, [width, rank * agents])), [width, rank, agents])

    def _fold(self, stack: Tensor, values: Tensor) -> Tensor:
        """Contract `[m, k, m]` with `[m, N]`, in one matrix product."""
        width, rank = stack.shape[:2]
        folded = self.product(tf.reshape(stack, [width * rank, width]), values)
        return tf.reshape(folded, [width, rank, tf.shape(values)[1]])
