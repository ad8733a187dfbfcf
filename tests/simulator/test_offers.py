import pytest

from agent.simulator import Image, RecipeError
from tests.simulator.device import PUMPS, pump


def publish(server, version, query=PUMPS, **options):
    return server.publish(version, [Image(query, version.encode())], **options)


async def test_the_last_released_recipe_that_fits_is_offered(server, device):
    await publish(server, "9")
    expected = await publish(server, "2")
    await publish(server, "3", state="INACTIVE")
    await publish(server, "4", "attribute.type==valve")
    await publish(server, "5", no_image={PUMPS: "count=gt=1"})
    assert (await device.poll(pump()))["recipeId"] == expected.id


async def test_an_up_to_date_system_is_not_offered_an_older_recipe(server, device):
    await publish(server, "2")
    await publish(server, "3", f"{PUMPS};attribute.version=lt=3")
    assert (await device.poll(pump("3")))["recipeId"] is None


async def test_a_partly_updated_system_still_fits(server, device):
    image = Image(f"{PUMPS};attribute.version==1", b"new", count="count==2")
    recipe = await server.publish("2", [image])
    assert (await device.poll(pump("2"), pump("1", id="p2")))["recipeId"] == recipe.id


async def test_an_action_stays_until_its_final_report(server, device):
    await publish(server, "2")
    offer = await device.poll(pump())
    await device.report(offer, "DOWNLOADED")
    assert await device.poll(pump("2")) == offer
    await device.report(offer, "FINISHED")
    assert (await device.poll(pump("2")))["recipeId"] is None
    assert (await device.poll(pump("1")))["actionId"] != offer["actionId"]


@pytest.mark.parametrize("status", ["ERROR", "CANCELED"])
async def test_a_failed_recipe_is_offered_again_only_on_request(server, device, status):
    recipe = await publish(server, "2")
    failed = await device.poll(pump())
    await device.report(failed, status)
    assert (await device.poll(pump()))["recipeId"] is None
    assert (await device.poll(pump(), gateway="other"))["recipeId"] == recipe.id
    action = server.offer(recipe)
    again = await device.poll(pump())
    assert again["actionId"] == action != failed["actionId"]
    await device.report(failed, status)
    assert await device.poll(pump()) == again
    await device.report(again, status)
    assert (await device.poll(pump()))["recipeId"] is None


async def test_revoking_or_withdrawing_ends_an_offer(server, device):
    recipe = await publish(server, "2")
    await device.poll(pump())
    recipe.state = "REVOKED"
    assert (await device.poll(pump()))["recipeId"] is None
    server.offer(recipe)
    assert (await device.poll())["recipeId"] == recipe.id
    recipe.state = "RELEASED"
    server.withdraw()
    assert (await device.poll(pump()))["recipeId"] is None
    newer = await publish(server, "3")
    assert (await device.poll(pump()))["recipeId"] == newer.id


@pytest.mark.parametrize(
    ("version", "image", "options", "named"),
    [
        ("1+2", Image(PUMPS, b""), {}, "software.version"),
        ("1", Image(PUMPS, b""), {"id": "a" * 24}, "_recipe.id"),
        ("1", Image(PUMPS, b""), {"name": "a/b"}, "_recipe.name"),
        ("1", Image(PUMPS, b""), {"tags": ["a\n"]}, "a tag"),
        ("1", Image("attribute.type==p*", b""), {}, "_moduleQuery must be"),
        ("1", Image("attribute.type==p;", b""), {}, "character 19"),
        ("1", Image(PUMPS, b"", count="count>1"), {}, "_moduleCountQuery"),
    ],
)
async def test_what_breaks_a_pattern_is_not_published(server, version, image, options, named):
    with pytest.raises(RecipeError, match=named):
        await server.publish(version, [image], **options)
