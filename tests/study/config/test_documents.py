import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyrossm.errors import ConfigError
from pyrossm.study.config.documents import parse_value, read_document

SEEDED = settings(max_examples=300, derandomize=True, database=None, deadline=None)


@pytest.fixture
def read(tmp_path):
    def read_content(content):
        path = tmp_path / "config.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_document(path)

    return read_content


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_config_saved_on_windows(read, encoding):
    text = "data:\r\n  observed:\xa0[débit]\r\n"
    assert read(text.encode(encoding)) == {"data": {"observed": ["débit"]}}


@pytest.mark.parametrize(
    "path", [r"data\nile.csv", r"'data\nile.csv'", r'"data\nile.csv"', r'"data\\nile.csv"']
)
def test_backslashes_in_a_path_stay(read, path):
    assert read(f"path: {path}") == {"path": r"data\nile.csv"}


def test_json_with_tabs_and_escapes(read):
    content = {"path": "é\\new.csv", "a": [1e-3, None, True, "\t😀"]}
    assert read(json.dumps(content, indent="\t")) == content


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, text) for text in ("no", "on", "y", "010", "12:30", "2020-01-01", "1_000", "0x1")),
        *(("1e-3", 0.001), ("-.5", -0.5), ("3", 3), ("'3'", "3"), ("-.inf", -math.inf)),
        *(("True", True), ("null", None), ("", None), ("1 - a", "1 - a")),
        ("[[free, 0], {on: 1}]", [["free", 0], {"on": 1}]),
    ],
)
def test_values_are_what_they_look_like(text, value):
    assert parse_value(text) == value
    assert type(parse_value(text)) is type(value)


def test_aliases_are_independent_copies_and_merge(read):
    document = read("a: &a {x: [1], y: 2}\nb: {y: 3, <<: *a}")
    document["a"]["x"].append(2)
    assert document["b"] == {"x": [1], "y": 3}


def test_the_line_of_a_key_path(read):
    document = read("data: {}\nmodel:\n  Q:\n    - 1\n    - 2\n")
    assert document.line(("model", "Q", 1)) == 5
    assert document.locate(("model", "R")).endswith("config.yaml, line 2")
    assert document.line(("fit",)) is None


LAUGHS = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(99))
REFUSED = {
    "line 2, column 1: `a` is a duplicate of the key on line 1": "a: 1\na: 2",
    "line 2, column 1: YAML does not allow a tab": "a:\n\tb: 1",
    "line 2, column 2.*starts on line 1": "a: [1\nb: 2",
    "tag .* is not supported": "a: !!python/name:len",
    "second document": "a: 1\n---\nb: 1",
    "refers to no finished": "a: &a [*a]",
    "values with its aliases expanded": LAUGHS,
    "characters with its aliases expanded": f"a: &a {'x' * 10**4}\nb: [{'*a, ' * 2000}]",
    "line 1.*levels of nesting": "a: " + "[" * 10**5,
    "line 32.*levels of nesting": CHAIN,
    "bytes; the limit": "#" * 2**21,
    "is empty": "# nothing",
    "holds no keys": "- 1",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_config_is_refused(read, message):
    with pytest.raises(ConfigError, match=message):
        read(REFUSED[message])


PIECES = [*"[]{}:,-?|>'\"\\#%!\t\n ", "&a ", "*a", "<<: ", "a: ", "1e3", "---\n", "\\U99999999"]


@SEEDED
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=12).map("".join))
def test_any_text_gives_plain_values_or_a_config_error(text):
    try:
        value = parse_value(text)
    except ConfigError:
        return
    assert json.loads(json.dumps(value)) == value
