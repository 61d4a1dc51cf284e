import pytest


@pytest.fixture
def file(tmp_path):
    """Write text or bytes to a file in the test's folder, and return its path."""

    def write(content, name="input.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
