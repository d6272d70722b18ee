"""A solution is differentiated by the implicit function theorem."""
