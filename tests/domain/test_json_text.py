import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.domain.json_text import MAX_DEPTH, MAX_VALUES, parse_json

values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=10,
)


def test_a_number_remembers_how_it_was_written():
    number = parse_json(b"1.10")
    assert (number, str(number), f"{number}") == (1.1, "1.10", "1.10")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b'{\n"a": }', "line 2, column 6"),
        (b"", "not valid JSON"),
        (b"NaN", "not a finite number"),
        (b"1e999", "not a finite number"),
        (b"9" * 5000, "digits"),
        (b'{"\\ud800": 1}', "not a Unicode character"),
        (b"[" * (MAX_DEPTH + 1) + b"]" * (MAX_DEPTH + 1), "nested"),
        (b"[" * 200_000, "nested"),
        (b"[" + b"0," * MAX_VALUES + b"0]", "values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_json_is_refused_with_the_cause(data, cause):
    with pytest.raises(ValueError, match=cause):
        parse_json(data)


def test_a_repeated_key_is_refused_on_request():
    assert parse_json(b'{"a": 1, "a": 2}') == {"a": 2}
    with pytest.raises(ValueError, match='"a" stands twice'):
        parse_json(b'{"a": 1, "a": 2}', unique_keys=True)


@given(values, st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_any_value_comes_back(value, encoding):
    assert parse_json(json.dumps(value, ensure_ascii=False).encode(encoding)) == value


@given(st.binary() | st.text('[]{}":,1.e-\\u').map(str.encode))
def test_any_bytes_give_a_value_or_a_plain_value_error(data):
    try:
        outcome = json.dumps(parse_json(data), allow_nan=False)
    except ValueError as error:
        outcome = type(error)
    assert isinstance(outcome, str) or outcome is ValueError
