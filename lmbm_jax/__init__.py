"""The limited memory bundle method in JAX."""
