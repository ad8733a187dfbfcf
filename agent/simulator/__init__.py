"""A strict Install API server, for `soup-agent simulator`, the demo and tests.

It shares no wire model, query parser or version order with the agent, so that neither hides the
other's mistakes.

    async with Simulator() as server:             # Simulator(rate_limits=False, host=...)
        tables = server.configure(folder)         # writes the secret and the key; returns TOML
        # or: server.url, .token_url, .client_id, .client_secret, .public_key_pem, .issue_token()
        recipe = await server.publish(
            "2.0.0",
            [Image("attribute.type==pump", b"firmware", version="3.2"),    # bytes or a Path
             Image("attribute.type==gateway", path, sha256="0" * 64)],     # a wrong hash
            scripts=[Script("preinstall", b"#!/bin/sh\\n")],
            tags=["stable"],
            signature="bad",                      # "good" (the default), "bad" or "none"
        )
        recipe.state = "REVOKED"

        server.offer(recipe)                      # fitting or not; each call is a new action
        server.withdraw()                         # nothing, until offer() or a new recipe

        server.inject("system_reports", status=503, retry_after=1, times=2)
        server.inject("cdn", drop_after=4096)     # see Fault for stalls, slowness and the rest
        server.outage = True

        await server.until(lambda: server.final_reports)
        assert server.final_reports[0]["status"] == "FINISHED"
        # also: .system_reports, .update_reports, .requests, .requests_to("cdn"),
        # .artifact_bytes_sent, .refused_reports

The server runs on the caller's event loop: start an agent with asyncio's subprocesses.
"""

from agent.simulator.drafts import Image, Script
from agent.simulator.recipes import Recipe, RecipeError
from agent.simulator.server import Simulator
from agent.simulator.transport import Exchange, Fault

__all__ = ["Exchange", "Fault", "Image", "Recipe", "RecipeError", "Script", "Simulator"]
