"""The optax transformation."""
