"""A metric from outside the package: the modality-independent neighbourhood descriptor (Heinrich et al. 2012)."""

import jax.numpy as jnp
from jax import Array

import jaxreg


class MIND(jaxreg.metrics.Metric):
    """Describe each voxel by how much its patch resembles those beside it, and compare the descriptions."""

    noise: float = 1e-4  # Traced, so a result can be differentiated with respect to it.
    reach: int = jaxreg.static(default=1)  # Sets which voxels are read, so it is static.

    def describe(self, image: Array) -> Array:
        shifts = [(step, axis) for axis in range(image.ndim) for step in (-self.reach, self.reach)]
        distances = jnp.stack([(image - jnp.roll(image, *shift)) ** 2 for shift in shifts])
        for axis in range(1, distances.ndim):
            distances = (jnp.roll(distances, -1, axis) + 2 * distances + jnp.roll(distances, 1, axis)) / 4
        return jnp.exp(-distances / (distances.mean(0, keepdims=True) + self.noise))

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        differences = jnp.mean((self.describe(fixed) - self.describe(warped)) ** 2, axis=0)
        return 5 * jnp.sum(weights * differences) / (jnp.sum(weights) + 1e-9)
