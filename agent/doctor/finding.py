"""The result of one check."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

from agent.domain.errors import ConfigError, TryLaterError


class Result(StrEnum):
    OK = "ok"
    WARNING = "warning"  # updates work, but someone should look
    FAULT = "fault"  # a person has to mend the set-up
    NETWORK = "network"  # may pass by itself
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Finding:
    check: str
    result: Result
    message: str
    cure: str | None = None


def from_error(check: str, error: object, cure: str, result: Result = Result.FAULT) -> Finding:
    """The agent's errors end in their own cure, after a semicolon; `cure` is for the others."""
    cause, found, own_cure = str(error).rpartition("; ")
    return (
        Finding(check, result, cause, own_cure) if found else Finding(check, result, own_cure, cure)
    )


def exit_code(findings: Iterable[Finding]) -> int:
    results = {finding.result for finding in findings}
    if Result.FAULT in results:
        return ConfigError.exit_code
    return TryLaterError.exit_code if Result.NETWORK in results else 0
