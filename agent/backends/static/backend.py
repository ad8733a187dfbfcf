"""A folder on a web server as a `Backend`."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from pathlib import Path

from agent.backends.connection import connect
from agent.backends.recipe_file import parse_recipe
from agent.backends.release_names import RECIPE
from agent.backends.sources import STATIC
from agent.backends.static.artifacts import Artifacts
from agent.backends.static.folder import Folder, UnfinishedUploadError
from agent.backends.static.reports import post_report
from agent.config.server import ServerConfig
from agent.config.trust import TrustConfig
from agent.domain.backend import ArtifactStream, Backend, Candidate, Offer, OnSurvey
from agent.domain.errors import ConfigError, TryLaterError, UpdateError
from agent.domain.recipe import Artifact, Recipe
from agent.domain.report import UpdateReport
from agent.domain.system import System
from agent.host.http.client import HttpClient
from agent.host.http.urls import parse_url, shown

_NOTE = "cache-of-release"
_WRONG_FILES = "cache-of-wrong-files"


class StaticBackend:
    source = STATIC

    def __init__(
        self, client: HttpClient, server: ServerConfig, folder: Folder, artifacts: Artifacts
    ) -> None:
        self.poll_interval, self.objection = server.poll_interval, ""
        self._client, self._server, self._folder = client, server, folder
        self._artifacts = artifacts
        self._latest: tuple[Offer, Recipe | UpdateError] | None = None

    async def poll(self, system: System) -> Offer | None:
        self.objection = ""
        if release := await self._release():
            return release[0]
        self.objection = self._nothing_there
        return None

    async def reach(self, offer: Offer) -> None:
        """A wrong folder answers too, so it must hold a recipe; that may be the next one's."""
        with suppress(UnfinishedUploadError):
            if await self._folder.signed_recipe() is None:
                raise TryLaterError(self._nothing_there)

    @property
    def _nothing_there(self) -> str:
        return f"there is no release at {shown(self._client.follow(RECIPE))}"

    async def read_recipe(self, offer: Offer) -> Recipe | None:
        if self._latest is None or self._latest[0] != offer:
            self.objection = "another release has taken its place"
            return None
        if isinstance(recipe := self._latest[1], UpdateError):
            raise UpdateError(recipe.cause, str(recipe))
        return recipe

    async def survey(self, on_progress: OnSurvey | None = None) -> Sequence[Candidate]:
        try:
            release = await self._release()
        except UnfinishedUploadError as error:
            return [Candidate(RECIPE, RECIPE, None, str(error))]
        if release is None:
            return []
        offer, recipe = release
        if isinstance(recipe, UpdateError):
            return [Candidate(offer.recipe_id, RECIPE, None, str(recipe), recipe, offer)]
        return [Candidate(recipe.id, recipe.name, recipe, offer=offer)]

    async def answer(self, offer: Offer, *, approved: bool) -> None:
        """A folder never asks for consent."""

    async def send(self, report: UpdateReport) -> None:
        if self._server.report_url:
            url = parse_url(self._server.report_url)
            await post_report(self._client, url, report, self._server.retry.policy())

    def open_artifact(
        self, artifact: Artifact, offset: int, *, decode: bool = False
    ) -> AbstractAsyncContextManager[ArtifactStream]:
        return self._artifacts.open(artifact, offset, decode)

    async def _release(self) -> tuple[Offer, Recipe | UpdateError] | None:
        if (data := await self._folder.signed_recipe()) is None:
            return None
        # A folder has no actions. Other content is a new offer, even under the same recipe id.
        action = hashlib.sha256(data).hexdigest()[:16]
        if self._latest is None or self._latest[0].action_id != action:
            self._artifacts.belong_to(action)
            try:
                recipe = await asyncio.to_thread(parse_recipe, data)
                self._latest = Offer(recipe.id, action), recipe
            except UpdateError as error:
                self._latest = Offer(action[:12], action), error
        return self._latest


@asynccontextmanager
async def open_backend(
    server: ServerConfig, trust: TrustConfig, state_dir: Path | None
) -> AsyncIterator[Backend]:
    if not trust.keys:
        raise ConfigError(
            'a server of kind "static" needs signed releases, even with allow_unsigned; '
            'add keys = ["release.pem"] under [trust]'
        )
    signed_only = trust.model_copy(update={"allow_unsigned": False})
    async with connect(server) as client:
        note, wrong = (state_dir / name if state_dir else None for name in (_NOTE, _WRONG_FILES))
        folder = Folder(client, server.retry.policy(), signed_only, note)
        yield StaticBackend(client, server, folder, Artifacts(client, server.poll_interval, wrong))
