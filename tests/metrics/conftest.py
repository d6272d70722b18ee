import pytest


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Keep them: these modules share a few programs, and compiling is most of their time."""
