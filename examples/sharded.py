"""Denoise an image that is spread over four devices, by rows and by columns.

The devices are virtual ones on the CPU. On real ones, drop the two settings that make them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lmbm_jax


def objective(x: jax.Array, noisy: jax.Array) -> jax.Array:
    variation = jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()
    return jnp.sum((x - noisy) ** 2) / 2 + 0.1 * variation


@jax.jit
def denoise(noisy: jax.Array) -> lmbm_jax.Solution:
    return lmbm_jax.solve(objective, noisy, (noisy,), bounds=(0, 1))


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)

    clean = np.kron(np.eye(2), np.ones((64, 64)))
    noisy = (clean + 0.2 * np.random.default_rng(0).normal(size=clean.shape)).astype(np.float32)
    mesh = jax.make_mesh((jax.device_count(),), ("devices",), axis_types=(AxisType.Auto,))
    placements = {
        "one device": jax.devices()[0],
        "by rows": NamedSharding(mesh, PartitionSpec("devices", None)),
        "by columns": NamedSharding(mesh, PartitionSpec(None, "devices")),
    }
    for name, placement in placements.items():
        image = jax.device_put(noisy, placement)
        program = denoise.lower(image).compile()
        solution = program(image)
        piece = solution.x.addressable_shards[0].data.shape
        megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
        print(
            f"{name}: {solution.status.name}, f = {solution.fun:.3f}; "
            f"each device holds {piece} pixels and works in {megabytes:.2f} MB"
        )


if __name__ == "__main__":
    main()
