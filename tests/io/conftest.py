import pytest

import jaxda as da


@pytest.fixture
def read(tmp_path):
    """Read observations from a file that holds the given text or bytes."""

    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return da.io.read_observations(path, **options)

    return read
