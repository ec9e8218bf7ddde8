import pytest

import jaxsausage as js


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.read_shape(path, **options)

    return read
