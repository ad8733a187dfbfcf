"""Patterns with `*`, matched without backtracking, so that no pattern can stall the agent."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Wildcard:
    """At worst, matching takes the length of the text times the length of the pattern."""

    pieces: tuple[re.Pattern[str], ...]  # what stands between the stars; each has a fixed length
    last_length: int

    def matches(self, text: str) -> bool:
        if len(self.pieces) == 1:
            return self.pieces[0].fullmatch(text) is not None
        first, *middle, last = self.pieces
        end = len(text) - self.last_length
        found = first.match(text, 0, end) if end >= 0 else None
        # The leftmost place for a piece leaves the most room for the rest, so it is never undone.
        for piece in middle:
            if not found:
                break
            found = piece.search(text, found.end(), end)
        return found is not None and last.fullmatch(text, end) is not None


def parse_wildcard(pattern: str, *, question_mark: bool = False) -> Wildcard:
    """`*` stands for any text and, if asked, `?` for one character. A backslash escapes."""
    pieces: list[list[str]] = [[]]
    for token in re.findall(r"\\.|\*+|.", pattern, re.DOTALL):
        if token[0] == "*":
            pieces.append([])
        else:
            pieces[-1].append("." if question_mark and token == "?" else re.escape(token[-1]))
    compiled = tuple(re.compile("".join(piece), re.DOTALL) for piece in pieces)
    return Wildcard(compiled, len(pieces[-1]))
