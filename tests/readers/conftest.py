import pytest

from mtsinfer import read_observations


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(path, columns, **options).tolist()

    return read
