import pytest

from tests.simulator.device import pump, system_report, update_report


@pytest.mark.parametrize(
    ("report", "named"),
    [
        ([], "an object"),
        ({**system_report(), "timestamp": 1700000000}, "timestamp"),
        ({**system_report(), "gatewayId": "other"}, "list the gateway"),
        ({**system_report(), "gateway_id": "gw"}, "unknown field"),
        (system_report(pump(floor=2)), "values[1].floor"),
        (system_report(pump(note="x" * 129)), "values[1].note"),
        (system_report(pump(**{f"k{n}": "" for n in range(98)})), "100 properties"),
        (system_report(pump(), pump()), "repeats"),
        (system_report({"id": "p"}), "values[1].type"),
    ],
)
async def test_a_malformed_system_report_is_refused(server, device, report, named):
    status, text = await device.post("system-reports", report)
    assert status == 400
    assert named in text
    assert (len(server.system_reports), len(server.refused_reports)) == (0, 1)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"status": "finished"}, "status must be"),
        ({"code": "0"}, "whole number"),
        ({"code": 3}, "contradicts"),
        ({"status": "ERROR"}, "contradicts"),
        ({"messages": ["m"] * 51}, "at most 50"),
        ({"messages": ["m" * 513]}, "messages[0]"),
        ({"modules": [pump()]}, "modules[0].status"),
        ({"recipeId": "a" * 24}, "exactly 12"),
        ({"recipeId": "a" * 12}, "names no recipe"),
        ({"actionId": "invented"}, "names no action"),
    ],
)
async def test_a_malformed_update_report_is_refused(server, device, change, named):
    server.offer(await server.publish("2"))
    report = update_report(await device.poll(), "FINISHED")
    assert named in (await device.post("update-reports", {**report, **change}))[1]
    assert (len(server.update_reports), len(server.refused_reports)) == (0, 1)
