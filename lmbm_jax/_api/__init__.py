"""The entry points `solve`, `init` and `step`, and what they show and return."""
