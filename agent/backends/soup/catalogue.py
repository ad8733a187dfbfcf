"""The server's recipes: which may be installed, what they hold, and which one fits."""

import asyncio
import hashlib
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from weakref import WeakValueDictionary

from agent.backends.recipe_file import MAX_RECIPE_SIZE, parse_recipe
from agent.backends.signatures import verify_recipe
from agent.backends.soup import wire
from agent.backends.soup.api import InstallApi, NotFoundError, Received, is_id
from agent.backends.soup.dialect import setting_for
from agent.config.server import ServerConfig
from agent.config.trust import TrustConfig
from agent.domain.backend import Candidate, OnSurvey
from agent.domain.errors import Cause, UpdateError
from agent.domain.matching import misfits
from agent.domain.query.letter_case import other_reading
from agent.domain.recipe import Recipe
from agent.domain.system import System
from agent.domain.text import describe_size, printable
from agent.host.http.failures import TooLargeError
from agent.host.logs import log

MAX_REMEMBERED = MAX_RECIPE_SIZE  # bytes of recipe files that are kept from poll to poll
MAX_SURVEYED = 4 * MAX_RECIPE_SIZE

Summary = Received[wire.RecipeSummary]


@dataclass
class _Seen:
    """A recipe file, good for as long as its summary stays the same."""

    stamp: tuple[str, ...]
    data: bytes
    recipe: Recipe | None  # None if it cannot be read; not verified yet
    signatures: list[bytes] | None = None
    fault: str = ""  # why it cannot be read


class Catalogue:
    def __init__(self, api: InstallApi, server: ServerConfig, trust: TrustConfig) -> None:
        self._api, self._server, self._trust = api, server, trust
        self._seen: dict[str, _Seen] = {}
        # By their files' hashes: a round reads its recipe again, to see whether it has changed.
        self._in_use: WeakValueDictionary[bytes, Recipe] = WeakValueDictionary()
        self._undated = False

    def objection(self, summary: wire.RecipeSummary) -> str:
        """Why a recipe is not for this device, whatever it holds; empty if it may be."""
        state = summary.state.upper()
        if state == wire.RELEASE_CANDIDATE and not self._server.allow_release_candidates:
            return "it is a release candidate, and server.allow_release_candidates is not set"
        if state not in (wire.RELEASED, wire.RELEASE_CANDIDATE):
            return f"its state is {printable(summary.state, 40) or 'empty'}, not {wire.RELEASED}"
        if self._server.tags and set(self._server.tags).isdisjoint(summary.tags or ()):
            lacking = "" if "tags" in summary.model_fields_set else self._lacking("tags")
            return f"it has none of the tags {', '.join(self._server.tags)}{lacking}"
        return ""

    async def read(self, recipe_id: str, summary: Summary) -> Recipe:
        """The recipe, verified against the keys as they are now. Raises UpdateError."""
        return (await self._read(recipe_id, summary))[0]

    async def survey(self, on_progress: OnSurvey | None) -> list[Candidate]:
        """For a command, not for the daemon: it checks the signatures in this process."""
        candidates, total, summaries = [], 0, await self._latest_first()
        for done, summary in enumerate(summaries):
            if on_progress:
                on_progress(done, len(summaries))
            about, recipe, refusal = summary.message, None, None
            objection = self._listed_objection(about)
            if not objection and total > MAX_SURVEYED:
                objection = f"not examined: later recipes fill {describe_size(MAX_SURVEYED)}"
            if not objection:
                try:
                    recipe, size = await self._read(about.id, summary, in_process=True)
                    total += size
                except (UpdateError, NotFoundError) as error:
                    objection = str(error)
                    refusal = error if isinstance(error, UpdateError) else None
            candidates.append(Candidate(about.id, about.name, recipe, objection, refusal))
        return candidates

    async def choose(self, system: System) -> tuple[str | None, str]:
        """The id of the last published recipe that fits, or else why there is none.

        Signatures are left to `read`: a bad one must be reported, not passed over in silence.
        """
        earlier, room = self._seen, MAX_REMEMBERED
        kept: dict[str, _Seen] = {}
        chosen, why_none = None, ""
        for summary in await self._latest_first():
            about = summary.message
            if not (objection := self._listed_objection(about)):
                seen = earlier.get(about.id)
                if seen is None or seen.stamp != _stamp(about):
                    seen = await self._look_at(summary)
                if len(seen.data) <= room:
                    kept[about.id] = seen
                    room -= len(seen.data)
                if not (objection := await asyncio.to_thread(_misfit, seen, system)):
                    chosen = about.id
                    break
            why_none = (
                why_none or f"no recipe fits; the latest, {about.id}, is passed over: {objection}"
            )
        self._seen = kept
        tags = f" with any of the tags {', '.join(self._server.tags)}" if self._server.tags else ""
        return chosen, why_none or f"the server lists no recipe{tags}"

    def _listed_objection(self, summary: wire.RecipeSummary) -> str:
        if is_id(summary.id):
            return self.objection(summary)
        return "its id is not 12 letters or digits" + ("" if summary.id else self._lacking("id"))

    def _lacking(self, assumed: str) -> str:
        name = self._api.names.name(wire.RecipeSummary, assumed)
        return f" (its summary has no {name}; see {setting_for(wire.RecipeSummary, assumed)})"

    async def _latest_first(self) -> list[Summary]:
        summaries = await self._api.recipes(self._server.tags)
        undated = len(summaries) > 1 and all(
            _moment(summary.message.published) == -math.inf for summary in summaries
        )
        if undated and not self._undated:
            log.warning(
                "no recipe has a date, so the last in the list counts as the latest",
                check=setting_for(wire.RecipeSummary, "published"),
            )
        self._undated = undated
        return sorted(summaries, key=lambda summary: _moment(summary.message.published))[::-1]

    async def _look_at(self, summary: Summary) -> _Seen:
        about = summary.message
        try:
            data = await self._file(about.id, summary)
            return _Seen(_stamp(about), data, await self._parse(about.id, data))
        except UpdateError as error:
            log.warning("passing over a recipe", recipe=about.id, reason=str(error))
            return _Seen(_stamp(about), b"", None, fault=str(error))

    async def _read(
        self, recipe_id: str, summary: Summary, *, in_process: bool = False
    ) -> tuple[Recipe, int]:
        seen = self._seen.get(recipe_id)
        if seen is None or seen.recipe is None or seen.stamp != _stamp(summary.message):
            seen = _Seen(_stamp(summary.message), await self._file(recipe_id, summary), None)
        try:
            if seen.signatures is None:
                seen.signatures = await self._signatures(recipe_id, summary)
            await verify_recipe(seen.data, seen.signatures, self._trust, in_process=in_process)
        except UpdateError:
            self._seen.pop(recipe_id, None)  # so that a signature added later is found
            raise
        return seen.recipe or await self._parse(recipe_id, seen.data), len(seen.data)

    async def _file(self, recipe_id: str, summary: Summary) -> bytes:
        try:
            return await self._api.recipe_file(recipe_id, summary, MAX_RECIPE_SIZE)
        except TooLargeError:
            limit = describe_size(MAX_RECIPE_SIZE)
            raise UpdateError(Cause.RECIPE, f"the recipe file is larger than {limit}") from None

    async def _signatures(self, recipe_id: str, summary: Summary) -> list[bytes]:
        if not self._trust.keys:
            return []
        try:
            return await self._api.signatures(recipe_id, summary)
        except (NotFoundError, TooLargeError) as error:
            if isinstance(error, NotFoundError) and self._trust.allow_unsigned:
                return []
            raise UpdateError(Cause.SIGNATURE, f"no signature can be read: {error}") from None

    async def _parse(self, recipe_id: str, data: bytes) -> Recipe:
        digest = await asyncio.to_thread(lambda: hashlib.sha256(data).digest())
        if (recipe := self._in_use.get(digest)) is None:
            recipe = await asyncio.to_thread(parse_recipe, data, self._api.names.recipe_keys)
            self._in_use[digest] = recipe
        # Else any recipe that was ever signed could be passed off as the offered one.
        if recipe.id != recipe_id:
            raise UpdateError(
                Cause.RECIPE, f"the file of recipe {recipe_id} has the _recipe.id {recipe.id}"
            )
        return recipe


def _misfit(seen: _Seen, system: System) -> str:
    if seen.recipe is None:
        return f"it cannot be read: {seen.fault}"
    reasons = misfits(seen.recipe, system)
    # One that fits only if letter case is ignored is chosen, so that it is refused aloud.
    return reasons[0] if reasons and misfits(seen.recipe, other_reading(system)) else ""


def _stamp(summary: wire.RecipeSummary) -> tuple[str, ...]:
    return summary.version, summary.state, summary.published


def _moment(published: str) -> float:
    """ISO 8601 or a Unix time, as a number to sort by. Anything else counts as the oldest."""
    try:
        if published.isdecimal():
            return float(published)
        moment = datetime.fromisoformat(published)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return -math.inf
