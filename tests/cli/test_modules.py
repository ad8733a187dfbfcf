import re

import pytest

from tests.support.device import Device


@pytest.fixture
def device(tmp_path):
    device = Device(tmp_path)
    device.settings["trust"] = {"allow_unsigned": True}
    device.add("gw", type="gateway")
    for floor in range(30):
        device.add(f"p{floor}", type="pump", attributes={"floor": floor, "on": True})
    return device


async def test_everything_that_matches_is_listed_without_a_size(device):
    query = ("--filter", "ge(attributes/floor,2)", "--option", "sort(-attributes/floor)")

    page = (await device.cli("modules", *query, "--json")).json

    assert [thing["attributes"]["floor"] for thing in page.pop("items")] == list(range(29, 1, -1))
    assert page == {}


async def test_a_table_of_fields_says_how_to_get_the_next_page(device):
    fields = ("--fields", "thingId,attributes/on")
    first = await device.cli("modules", *fields, "--namespaces", "pump", "--option", "size(1)")
    (cursor,) = re.findall(r"'(cursor\(.+\))'", first.stderr)

    second = await device.cli("modules", "--option", "size(1)", "--option", cursor)

    assert first.stdout.split() == ["THINGID", "ATTRIBUTES/ON", "pump:p0", "true"]
    assert second.stdout.splitlines()[1].split() == ["p1", "pump", "1.0", "floor=1", "on=true"]


async def test_a_caret_stands_under_a_syntax_error_in_a_long_filter(device):
    result = await device.cli("modules", "--filter", f"or({'exists(thingId),' * 9}eq(a,pump))")

    message, excerpt, caret = result.stderr.splitlines()
    assert (result.code, result.stdout) == (2, "")
    assert "position 153" in message
    assert excerpt[caret.index("^") :] == "pump))"
