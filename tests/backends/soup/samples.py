"""What the tests of the Install API client send and serve. Spelled out, not taken from `wire`."""

import hashlib
import json
import random

from agent.domain.recipe import Artifact, Digest
from agent.domain.report import ModuleReport, Status, UpdateReport
from agent.domain.system import Module, System

API = "/api/install/v1"
SYSTEM_REPORTS = f"{API}/system-reports"
UPDATE_REPORTS = f"{API}/update-reports"
RECIPES = f"{API}/recipes"
ID = "Recipe000001"

SYSTEM = System(
    "gw-1", (Module("gw-1", "gateway", "1.0"), Module("pump-7", "pump", "3.1", {"floor": 2}))
)
REPORT = UpdateReport(
    timestamp=1700000000,
    gateway_id="gw-1",
    source="soup",
    recipe_id=ID,
    action_id="42",
    status=Status.FINISHED,
    messages=("done",),
    modules=(ModuleReport("pump-7", "pump", Status.FINISHED, "3.2"),),
)
DATA = random.Random(1).randbytes(100_000)


def artifact(url="/fw.bin", data=DATA, name="fw.bin"):
    return Artifact(name, len(data), Digest("sha256", hashlib.sha256(data).hexdigest()), url)


async def download(backend, wanted=None, offset=0, **options):
    """One attempt: where the bytes belong, and the bytes."""
    async with backend.open_artifact(wanted or artifact(), offset, **options) as stream:
        pieces = []
        while piece := await stream.read():
            pieces.append(piece)
        return stream.offset, b"".join(pieces)


def page(items, next_link=None):
    links = {"next": {"href": next_link}} if next_link else {}
    return {"_embedded": {"items": items}, "_links": links, "page": {"totalElements": 1}}


def recipe_file(recipe_id=ID, module_type="pump"):
    image = {
        "name": "firmware",
        "version": "3.2",
        "filename": "fw.bin",
        "size": len(DATA),
        "sha256": artifact().digest.hex,
        "_url": "/fw.bin",
        "_moduleQuery": f"attribute.type=={module_type}",
    }
    about = {"id": recipe_id, "schema-version": "1", "name": "Spring"}
    return json.dumps(
        {"_recipe": about, "software": {"version": "2.0", "images": [image]}}
    ).encode()


def publish(server, recipe_id=ID, file=None, **fields):
    """Serve a recipe, and return its summary."""
    summary = {"id": recipe_id, "name": "Spring", "state": "RELEASED", "tags": [], **fields}
    server.on(f"{RECIPES}/{recipe_id}", summary)
    server.on(f"{RECIPES}/{recipe_id}/file", file or recipe_file(recipe_id))
    server.on(f"{RECIPES}/{recipe_id}/signatures", page([]))
    return summary
