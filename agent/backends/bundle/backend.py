"""A bundle as a `Backend`. It touches the medium only for artifacts, and never the network."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager

from agent.backends.bundle.reader import Bundle
from agent.backends.signatures import verify_recipe
from agent.config.trust import TrustConfig
from agent.domain.backend import ArtifactStream, Candidate, Offer
from agent.domain.errors import ReportRefusedError, UpdateError
from agent.domain.memory import BUNDLE_SOURCE
from agent.domain.recipe import Artifact, Recipe
from agent.domain.report import UpdateReport
from agent.domain.system import System


class BundleBackend:
    name = BUNDLE_SOURCE
    poll_interval = None

    def __init__(self, bundle: Bundle, trust: TrustConfig) -> None:
        self._bundle, self._trust = bundle, trust
        self._offer = Offer(bundle.recipe.id)

    async def poll(self, system: System) -> Offer:
        return self._offer

    async def read_recipe(self, offer: Offer) -> Recipe:
        await verify_recipe(self._bundle.recipe_file, self._bundle.signatures, self._trust)
        return self._bundle.recipe

    async def survey(self) -> Sequence[Candidate]:
        recipe = self._bundle.recipe
        try:
            return [Candidate(recipe.id, recipe.name, await self.read_recipe(self._offer))]
        except UpdateError as error:
            return [Candidate(recipe.id, recipe.name, None, str(error))]

    async def answer(self, offer: Offer, *, approved: bool) -> None:
        """A bundle never asks for consent."""

    async def send(self, report: UpdateReport) -> None:
        raise ReportRefusedError("a bundle takes no reports")

    def open_artifact(
        self, artifact: Artifact, offset: int, *, decode: bool = False
    ) -> AbstractAsyncContextManager[ArtifactStream]:
        return self._bundle.open(artifact, offset)
