from fnmatch import fnmatchcase

from hypothesis import given, settings
from hypothesis import strategies as st

from agent.domain.query.wildcards import parse_wildcard


@settings(max_examples=500)
@given(st.text("ab.*?", max_size=6), st.text("ab.\n", max_size=6))
def test_patterns_mean_what_they_mean_in_a_shell(pattern, text):
    assert parse_wildcard(pattern, question_mark=True).matches(text) == fnmatchcase(text, pattern)


def test_a_question_mark_is_plain_unless_asked_for():
    assert parse_wildcard("a?").matches("a?")
    assert not parse_wildcard("a?").matches("ab")


def test_a_backslash_makes_a_star_plain():
    assert parse_wildcard(r"a\**").matches("a*b")
    assert not parse_wildcard(r"a\**").matches("ab")


def test_a_pattern_that_would_stall_a_backtracking_matcher_ends():
    assert not parse_wildcard("*a" * 400 + "*b*").matches("a" * 100_000)
