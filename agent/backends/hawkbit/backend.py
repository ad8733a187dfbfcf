"""hawkBit's DDI as a `Backend`. To the round, a cancellation is an offer that is withdrawn."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from agent.backends.connection import connect
from agent.backends.hawkbit import wire
from agent.backends.hawkbit.api import Controller, MovedOnError
from agent.backends.hawkbit.attributes import Attributes
from agent.backends.hawkbit.chunks import read_chunks
from agent.backends.hawkbit.feedback import accept_cancel, deliver
from agent.backends.http_artifacts import open_http_artifact
from agent.backends.sources import HAWKBIT
from agent.config.server import ServerConfig
from agent.config.trust import TrustConfig
from agent.domain.backend import ArtifactStream, Backend, Candidate, Offer
from agent.domain.errors import ReportRefusedError, TryLaterError, UpdateError
from agent.domain.recipe import Artifact, Recipe
from agent.domain.report import UpdateReport
from agent.domain.system import System
from agent.host.http.client import HttpClient
from agent.host.logs import log
from agent.store.layout import StateFolder

# Each cancellation that is accepted may uncover another, or the next deployment.
_MAX_LOOKS = 8


@dataclass(frozen=True)
class _Action:
    offer: Offer
    content: Recipe | UpdateError


class HawkbitBackend:
    source = HAWKBIT
    objection = "the server offers no update"

    def __init__(
        self,
        client: HttpClient,
        server: ServerConfig,
        trust: TrustConfig,
        gateway_id: str,
        state_dir: Path | None,
    ) -> None:
        self.poll_interval = server.poll_interval
        self._client, self._server = client, server
        self._trusted = trust.allow_unsigned
        self._controller = Controller(client, server, gateway_id)
        self._attributes = Attributes(
            self._controller,
            server.url + wire.controller_path(server.tenant, gateway_id),
            StateFolder(state_dir).server_note if state_dir else None,
        )
        self._on_the_device = state_dir is not None
        self._latest: _Action | None = None
        # Every round tries its reports before it polls, so this holds after a restart too.
        self._owes_reports = False

    async def poll(self, system: System) -> Offer | None:
        shared = False
        for _ in range(_MAX_LOOKS):
            base, pending = await self._controller.poll()
            self.poll_interval = base.sleep or self._server.poll_interval
            if pending and pending.relation == wire.CANCEL:
                if await self._settle_cancel(pending.id):
                    continue
                return None
            if not shared:
                asked = base.link(wire.CONFIG_DATA) is not None
                shared = await self._attributes.share(system, asked=asked)
                if shared and asked and not pending:
                    continue  # gooseBit offers nothing to a device that it knows nothing about
            action = await self._read(pending) if pending else None
            if action or not pending:
                self._latest = action
                return action.offer if action else None
        raise TryLaterError("the server keeps pointing to an action that it does not serve")

    async def _settle_cancel(self, action_id: str) -> bool:
        """Accept a cancellation, but only if the device cannot be at odds with that."""
        latest, self._latest = self._latest, None
        if latest and latest.offer.action_id == action_id:
            # The round may be about to install, and goes on if this poll fails halfway. So it
            # hears first, and its report accepts; or the next poll does, if it had nothing open.
            self.poll_interval = wire.MIN_SLEEP
            return False
        if self._owes_reports or not self._on_the_device:
            return False
        try:
            await accept_cancel(self._controller, action_id, ["no module was changed"])
        except ReportRefusedError as error:
            raise TryLaterError(str(error)) from None
        log.info("accepted a cancellation", action=action_id)
        return True

    async def is_canceled(self, offer: Offer) -> bool:
        _, pending = await self._controller.poll()
        return pending is not None and (pending.relation, pending.id) == (
            wire.CANCEL,
            offer.action_id,
        )

    async def _read(self, pending: wire.Pending) -> _Action | None:
        deployment = await self._controller.deployment(pending)
        if deployment is None:
            return None
        content: Recipe | UpdateError
        try:
            content = read_chunks(deployment.chunks or (), trusted=self._trusted)
        except UpdateError as error:
            content = error
        # gooseBit repeats action ids, so the content is part of an offer's identity.
        recipe_id = content.id if isinstance(content, Recipe) else f"action {pending.id}"
        if pending.relation == wire.CONFIRMATION:
            offer = Offer(recipe_id, pending.id, may_install=False, asks_consent=True)
        else:
            offer = Offer(
                recipe_id,
                pending.id,
                may_download=deployment.download != "skip",
                may_install=deployment.may_install,
                download_only=deployment.download_only,
            )
        return _Action(offer, content)

    async def read_recipe(self, offer: Offer) -> Recipe | None:
        if self._latest is None or self._latest.offer.key != offer.key:
            return None
        if isinstance(content := self._latest.content, UpdateError):
            raise content
        return content

    async def survey(self) -> Sequence[Candidate]:
        _, pending = await self._controller.poll()
        if not pending or pending.relation == wire.CANCEL:
            return []
        if (action := await self._read(pending)) is None:
            return []
        if isinstance(content := action.content, UpdateError):
            return [
                Candidate(
                    pending.id, action.offer.recipe_id, None, str(content), content, action.offer
                )
            ]
        return [Candidate(pending.id, content.name, content, offer=action.offer)]

    async def answer(self, offer: Offer, *, approved: bool) -> None:
        assert offer.action_id  # every offer of this backend has one
        body = wire.confirmation(approved)
        try:
            await self._controller.give_feedback(wire.CONFIRMATION, offer.action_id, body)
        except MovedOnError:
            pass  # confirmed or canceled meanwhile: the next poll tells which
        except ReportRefusedError as error:
            raise TryLaterError(f"the server does not take the confirmation: {error}") from None

    async def send(self, report: UpdateReport) -> None:
        self._owes_reports = True
        try:
            await deliver(Controller(self._client, self._server, report.gateway_id), report)
        except ReportRefusedError:
            self._owes_reports = False
            raise
        self._owes_reports = False

    def open_artifact(
        self, artifact: Artifact, offset: int, *, decode: bool = False
    ) -> AbstractAsyncContextManager[ArtifactStream]:
        # A storage service's link expires, and the plan may be days old.
        content = self._latest and self._latest.content
        for image in content.images if isinstance(content, Recipe) else ():
            for fresh in image.artifacts:
                if fresh.digest == artifact.digest:
                    artifact = replace(artifact, url=fresh.url)
        return open_http_artifact(self._client, artifact, offset, decode=decode)


@asynccontextmanager
async def open_backend(
    server: ServerConfig, trust: TrustConfig, gateway_id: str, state_dir: Path | None
) -> AsyncIterator[Backend]:
    async with connect(server) as client:
        yield HawkbitBackend(client, server, trust, gateway_id, state_dir)
