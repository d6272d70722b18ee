import pytest


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Keep them: there are few, and the example's tests reuse those of the restoring calls."""
