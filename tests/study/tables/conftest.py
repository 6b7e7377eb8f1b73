import pytest

from pyrossm.study.tables import DataSection, read_table


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a data file, whose time column is `t` unless the test says not."""

    def read_content(content, extra=(), **keys):
        raw = content.encode() if isinstance(content, str) else content
        (tmp_path / "data.csv").write_bytes(raw)
        return read_table(DataSection(path="data.csv", **({"time": "t"} | keys)), tmp_path, extra)

    return read_content


@pytest.fixture
def read_times(read):
    """Reads a file in which the given times have the values 0, 1, 2..."""
    return lambda times, **keys: read(
        "t;y\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times)), **keys
    )
