"""Finds a tenant's words for the statuses of an update report."""

from collections.abc import Mapping, Sequence

from agent.domain.report import Status

# Whole words, the plainest first: a guess from part of one could make "UNSUCCESSFUL" a success.
_SYNONYMS = {
    Status.RUNNING: "RUNNING IN_PROGRESS INPROGRESS PROCEEDING INSTALLING STARTED UPDATING",
    Status.DOWNLOADED: "DOWNLOADED DOWNLOAD_FINISHED DOWNLOAD_COMPLETE DOWNLOAD_COMPLETED",
    Status.FINISHED: "FINISHED SUCCESS SUCCEEDED SUCCESSFUL FINISHED_SUCCESS COMPLETED INSTALLED",
    Status.ERROR: "ERROR FAILED FAILURE FINISHED_ERROR FINISHED_FAILURE",
    Status.CANCELED: "CANCELED CANCELLED ABORTED FINISHED_CANCELED",
}
# What is still true, if less exact, where the tenant has no word of its own.
_NEXT_BEST = {Status.DOWNLOADED: Status.RUNNING, Status.CANCELED: Status.ERROR}


def replacements(words: Mapping[Status, str], allowed: Sequence[str]) -> dict[Status, str | None]:
    """For each of `words` that is not allowed, the one to use; None where none is safe."""
    by_upper_case = {word.upper().replace("-", "_"): word for word in allowed}
    kept = {status: word for status, word in words.items() if word in allowed}
    found: dict[Status, str | None] = {}
    for status in words:
        if status not in kept:
            synonyms = (by_upper_case.get(word) for word in _SYNONYMS[status].split())
            found[status] = next((w for w in synonyms if w and w not in kept.values()), None)
    for status, other in _NEXT_BEST.items():
        if status in found and found[status] is None:
            found[status] = kept.get(other) or found[other]
    return found
