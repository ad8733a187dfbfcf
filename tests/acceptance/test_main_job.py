"""The installed command against a server that was written from the API's description alone."""

import json

import pytest

from tests.acceptance.gateway import NEW, OLD
from tests.acceptance.outsider import API, Reply


def test_a_signed_recipe_is_installed_once_though_the_offer_stays(gateway, outsider):
    gateway.release()
    gateway.once()
    assert gateway.contents() == NEW
    assert outsider.versions() == {"gw": "2.0.0", "p1": "3.2", "p2": "3.2"}
    [final] = outsider.finals()
    assert (final["status"], final["code"], final["actionId"]) == ("FINISHED", 0, "action-1")
    assert {module["id"]: module["version"] for module in final["modules"]} == outsider.versions()

    outsider.requests.clear()
    gateway.once()
    assert [request.path for request in outsider.requests] == ["/token", f"{API}/system-reports"]


@pytest.mark.parametrize("cause", ["signature", "hash", "health"])
def test_a_bad_update_changes_nothing_and_reports_its_cause(gateway, outsider, cause):
    recipe_id = gateway.release()
    del outsider.offer["actionId"]
    if cause == "signature":
        outsider.files[f"{API}/recipes/{recipe_id}/file"] += b"\n"
    elif cause == "hash":
        outsider.files[f"{API}/artifacts/1/pump.bin"] = b"pump 6.6"
    else:
        gateway.modules[-1].update(health=["false"], health_timeout="50ms")
    gateway.once(exits=1)
    assert gateway.contents() == OLD
    assert outsider.versions() == {"gw": "1.0.0", "p1": "3.1", "p2": "3.1"}
    [final] = outsider.finals()
    assert final["status"] == "ERROR"
    assert cause in final["messages"][0]


def test_a_server_may_leave_out_all_that_is_optional(gateway, outsider):
    image = outsider.image("pump", "3.2")
    del image["size"]
    recipe_id = outsider.publish()
    recipe = {"_recipe": {"id": recipe_id}, "software": {"version": "2.0.0", "images": [image]}}
    outsider.set_file(recipe_id, json.dumps(recipe).encode())
    outsider.recipes[recipe_id] = {"id": recipe_id, "state": "RELEASED"}
    outsider.offer = {"recipeId": recipe_id}
    outsider.tokens.add("bare")
    outsider.answers["/token"] = lambda _: Reply({"access_token": "bare"})
    gateway.once()
    assert gateway.contents() == NEW | {"gw": "old"}
    assert outsider.outcomes() == ["FINISHED"]


def test_local_selection_takes_the_last_released_recipe_that_fits(gateway, outsider):
    gateway.settings["server"].update(selection="local", tags=["fleet", "pilot"])
    outsider.publish(outsider.image("pump", "4"), tags=["fleet"])
    wanted = gateway.release(tags=["pilot"])
    outsider.publish(outsider.image("pump", "5"), tags=["lab"])
    outsider.publish(outsider.image("pump", "6"), tags=["fleet"], state="REVOKED")
    outsider.publish(outsider.image("valve", "7"), tags=["fleet"])
    outsider.offer = b""
    gateway.once()
    assert gateway.contents() == NEW
    assert [report["recipeId"] for report in outsider.finals()] == [wanted]
