"""Denoise one image in two processes, each of which holds half of its rows.

Run it with no arguments. It starts both processes on this machine, joined over the loopback
address, and then solves the same problem alone. On a cluster, each machine runs `work` with the
address of the first.
"""

import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lmbm_jax

PROCESSES, SIDE = 2, 32


def objective(x: jax.Array, noisy: jax.Array) -> jax.Array:
    variation = jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()
    return jnp.sum((x - noisy) ** 2) / 2 + 0.1 * variation


def noisy_image() -> np.ndarray:
    clean = np.kron(np.eye(2), np.ones((SIDE // 2, SIDE // 2)))
    return clean + 0.2 * np.random.default_rng(0).normal(size=clean.shape)


def denoise(name: str, noisy: jax.Array) -> None:
    solution = lmbm_jax.solve(objective, noisy, (noisy,), bounds=(0, 1))
    rows = sum(len(shard.data) for shard in solution.x.addressable_shards)
    report = f"{solution.status.name}, f = {float(solution.fun):.9f}, holds {rows} of {SIDE} rows"
    print(f"{name}: {report}\n", end="", flush=True)


def work(address: str, process: int) -> None:
    jax.distributed.initialize(
        address,
        PROCESSES,
        process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("devices",), axis_types=(AxisType.Auto,))
    by_rows = NamedSharding(mesh, PartitionSpec("devices", None))
    # Each process is asked only for its own rows.
    noisy = jax.make_array_from_callback((SIDE, SIDE), by_rows, lambda rows: noisy_image()[rows])
    denoise(f"process {process}", noisy)
    jax.distributed.shutdown()


def main() -> None:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, __file__, address, str(process)])
        for process in range(PROCESSES)
    ]
    try:
        if any(worker.wait(timeout=500) for worker in workers):
            sys.exit("A process failed.")
    finally:
        for worker in workers:
            worker.kill()
    denoise("one device", jnp.asarray(noisy_image()))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 1:
        main()
    else:
        work(sys.argv[1], int(sys.argv[2]))
