"""Recipes for a Device, and what the server was told about them."""

import json

from agent.simulator import Image
from tests.support.device import NEW


def image(module_id, version=NEW, content=None, **options):
    """For one module; its content is its version, unless given."""
    content = version.encode() if content is None else content
    return Image(f"attribute.id=={module_id}", content, version, **options)


async def offer(server, *images, version=NEW, **options):
    """Publish and offer a recipe, whether it fits or not. An id stands for `image(id)`."""
    images = [image(i, version) if isinstance(i, str) else i for i in images]
    recipe = await server.publish(version, images, **options)
    server.offer(recipe)
    return recipe


def statuses(server):
    return [report["status"] for report in server.final_reports]


def reported_versions(report):
    """Of an update report or a system report."""
    return {m["id"]: m["version"] for m in report.get("modules", report.get("values", []))}


def keep_offering(server, recipe):
    """As a server does that does not close an action with its final report."""
    body = json.dumps({"recipeId": recipe.id, "actionId": server.offer(recipe)}).encode()
    server.inject("system_reports", status=200, body=body, times=None)
