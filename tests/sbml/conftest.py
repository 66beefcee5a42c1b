import pytest

import phsim as ph


@pytest.fixture
def saved(tmp_path):
    """Save text as a file, and return its path."""

    def save(text, name="model.xml"):
        path = tmp_path / name
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return save


@pytest.fixture
def compiled(saved):
    return lambda text, **options: ph.sbml.read(saved(text), **options).compile()
