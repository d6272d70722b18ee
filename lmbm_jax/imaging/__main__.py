"""`python -m lmbm_jax.imaging` is the command `lmbm-restore`."""

from lmbm_jax.imaging._command import main

if __name__ == "__main__":
    main()
