import pytest


def versions(page):
    return [item["version"] for item in page["_embedded"]["items"]]


async def test_a_cursor_keeps_the_filter_and_the_first_total(server, device):
    for version, tag in zip("1234", "abca", strict=True):
        await server.publish(version, tags=[tag])
    first = await device.json("recipes?tag=a&tag=b&size=2")
    await server.publish("5", tags=["b"])
    second = await device.json(first["_links"]["next"]["href"])
    assert (versions(first), versions(second)) == (["1", "2"], ["4", "5"])
    assert second["page"] == {"size": 2, "totalElements": 3}
    assert "next" not in second["_links"]
    assert versions(await device.json(second["_links"]["previous"]["href"])) == ["1", "2"]


async def test_a_cursor_takes_no_filter_no_change_and_no_other_collection(server, device):
    await server.publish("1")
    await server.publish("2")
    link = (await device.json("recipes?size=1"))["_links"]["next"]["href"]
    for wrong in (link + "&tag=a", link + "A", link.replace("/recipes", "/tags")):
        assert await device.status(wrong) == 400


async def test_an_empty_page_has_no_embedded_items(device):
    assert set(await device.json("tags")) == {"_links", "page"}


@pytest.mark.parametrize(
    "path", ["tags?size=501", "tags?size=0", "tags?page=2", "recipes?tag=a%3Cb", "recipes/short"]
)
async def test_a_bad_parameter_is_refused(device, path):
    assert await device.status(path) == 400
