"""Three ways to keep x in a box: projection, a logarithmic barrier, and an exact penalty."""
