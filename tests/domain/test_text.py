import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.domain.text import decode, describe_size, printable


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_byte_order_mark_names_the_encoding(encoding):
    assert decode("\ufeffFrühling €".encode(encoding)) == "Frühling €"


def test_latin_1_is_refused_with_its_line():
    with pytest.raises(ValueError, match="line 2 is not valid UTF-8"):
        decode("a\nFrühling".encode("latin-1"))


def test_utf_16_without_a_mark_is_named():
    with pytest.raises(ValueError, match="UTF-16"):
        decode("text".encode("utf-16-le"))


def test_terminal_escapes_and_line_breaks_go():
    assert printable("\x1b[31mred\x1b[0m\n\u202e$(é)") == "red  $(é)"


@given(st.text(st.characters() | st.sampled_from("\x1b[m\n")), st.integers(1, 20))
def test_any_text_becomes_one_short_harmless_line(text, limit):
    line = printable(text, limit)
    assert len(line) <= limit
    assert not {unicodedata.category(c) for c in line} & {"Cc", "Cf", "Zl", "Zp"}


@pytest.mark.parametrize(
    ("size", "text"), [(0, "0 B"), (1536, "1.5 KiB"), (2**20, "1.0 MiB"), (2**40, "1024.0 GiB")]
)
def test_sizes_read_well(size, text):
    assert describe_size(size) == text
