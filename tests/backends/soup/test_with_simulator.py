"""The client against the strict simulator, which shares no wire models with it."""

import asyncio
import json
import sys
from dataclasses import replace

import pytest

from agent.backends.registry import open_backend
from agent.config.load import load_config
from agent.simulator.drafts import Image
from agent.simulator.server import Simulator
from tests.backends.soup.samples import DATA, REPORT, SYSTEM, download

GATEWAY = 'gateway_id = "gw-1"\n[[modules]]\nid = "gw-1"\ntype = "gateway"\nversion = "1.0"\n'
IMAGES = [Image("attribute.type==pump", DATA, "3.2")]


@pytest.fixture
async def simulator(tmp_path):
    async with Simulator(page_size=2) as simulator:
        (tmp_path / "agent.toml").write_text(GATEWAY + simulator.configure(tmp_path))
        yield simulator


async def soup_agent(folder, *arguments):
    argv = [sys.executable, "-m", "agent", "--config", folder / "agent.toml", *arguments]
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*argv, stdout=pipe, stderr=pipe)
    output, errors = await process.communicate()
    return process.returncode, output.decode(), errors.decode()


@pytest.mark.parametrize("selection", ["server", "local"])
async def test_an_offer_is_read_fetched_and_reported(simulator, tmp_path, selection):
    published = await simulator.publish("2.0", IMAGES)
    config = load_config(tmp_path / "agent.toml", {})
    server = config.server.model_copy(update={"selection": selection})
    async with open_backend(server, config.trust, "gw-1") as backend:
        offer = await backend.poll(SYSTEM)
        simulator.expire_tokens()
        recipe = await backend.read_recipe(offer)
        assert await download(backend, recipe.images[0].artifacts[0], 500) == (500, DATA[500:])
        await backend.send(replace(REPORT, recipe_id=recipe.id, action_id=offer.action_id))
    [report] = simulator.update_reports
    assert (report["recipeId"], report["status"]) == (published.id, "FINISHED")


async def test_the_commands_list_all_pages(simulator, tmp_path):
    for number in range(5):
        await simulator.publish(f"2.{number}", IMAGES, tags=[f"ring {number}"])
    tags, recipes, table = await asyncio.gather(
        soup_agent(tmp_path, "tags", "--json"),
        soup_agent(tmp_path, "recipes", "--json"),
        soup_agent(tmp_path, "recipes", "--tag", "ring 1", "--tag", "ring 3"),
    )
    assert sorted(tag["name"] for tag in json.loads(tags[1])) == [f"ring {n}" for n in range(5)]
    assert sorted(r["version"] for r in json.loads(recipes[1])) == [f"2.{n}" for n in range(5)]
    assert sorted(line.split()[2] for line in table[1].splitlines()) == ["2.1", "2.3", "VERSION"]


async def test_a_listing_with_a_wrong_secret_exits_2_with_one_line(simulator, tmp_path):
    (tmp_path / "client-secret").write_text("wrong")
    code, output, errors = await soup_agent(tmp_path, "tags")
    assert (code, output, errors.count("\n")) == (2, "", 1)
    assert "invalid_client" in errors


async def test_a_listing_needs_a_server(tmp_path):
    (tmp_path / "agent.toml").write_text(GATEWAY + "[trust]\nallow_unsigned = true\n")
    code, _, errors = await soup_agent(tmp_path, "recipes")
    assert code == 2
    assert "no [server] table" in errors
