"""The metrics D of the iteration: limited memory, a full matrix, and the inverse Hessian."""
