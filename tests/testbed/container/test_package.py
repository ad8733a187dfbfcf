"""The package's life on a gateway, from `apt install` to `apt purge`."""

import re

import pytest

from agent.artifacts.chunks.index import CHUNK, HEAD
from tests.support.device import NEW
from tests.support.releases import offer, statuses
from tests.testbed.packages import ROOT, next_release

pytestmark = pytest.mark.system

# Cuts the file that the fixture of index format 1 describes.
_CUT = """
import io, sys
sys.path.insert(0, "/usr/lib/soup-agent")
from pyfastcdc import FastCDC
content = b"".join(b"line %d of a file\\n" % (n * n % 977) for n in range(9000))
chunker = FastCDC({average}, min_size={least}, max_size={most})
print(FastCDC.__module__, *(chunk.length for chunk in chunker.cut_stream(io.BytesIO(content))))
"""


async def assert_the_chunker_is_compiled_and_cuts_as_released(gateway):
    index = (ROOT / "tests/artifacts/fixtures/chunks-v1/index").read_bytes()
    *_, least, average, most, count, _ = HEAD.unpack_from(index)
    lengths = [str(CHUNK.unpack_from(index, HEAD.size + n * CHUNK.size)[1]) for n in range(count)]
    gateway.write("/root/cut.py", _CUT.format(least=least, average=average, most=most))
    printed = await gateway.run("python3 -I /root/cut.py")
    assert printed.split() == ["pyfastcdc.cy.fastcdc", *lengths]


async def test_install_one_edited_file_and_one_command_give_an_updating_gateway(bare, deb, server):
    await bare.install(deb)
    await bare.until("journalctl -t soup-agent | grep 'not configured yet'")
    assert await bare.show("ActiveState") == "inactive"
    assert await bare.show("NRestarts") == "0"
    assert await bare.show("UnitFileState", "soup-agent.timer") == "disabled"
    assert await bare.run("systemctl --failed --no-legend") == ""
    assert await bare.run("systemd-analyze verify --man=no /lib/systemd/system/soup-* 2>&1") == ""
    assert await bare.run("find /usr/lib/soup-agent/agent/cli -name 'demo.*.pyc'")
    await assert_the_chunker_is_compiled_and_cuts_as_released(bare)

    bare.configure(server.configure(bare.folder))
    await offer(server, "gw", "pump")
    await bare.run("systemctl start soup-agent")
    await server.until(lambda: server.final_reports, 240)

    assert statuses(server) == ["FINISHED"]
    assert bare.contents() == {"gw": NEW, "pump": NEW}
    inherited = bare.path("/opt/flasher-environment").read_text()
    assert not re.search("PYTHON|NOTIFY_SOCKET|WATCHDOG", inherited)


async def test_root_and_the_group_reach_the_socket_and_others_do_not(gateway):
    await gateway.run("systemctl start soup-agent")
    nobody = "setpriv --reuid=nobody --regid=nogroup"

    refused = await gateway.attempt(f"{nobody} --clear-groups soup-agent pause")
    await gateway.run(f"{nobody} --groups=soup-agent soup-agent pause")

    assert refused.code != 0
    assert "Traceback" not in refused.stderr
    modes = await gateway.run("stat -c '%a %U %G' /run/soup-agent/control.sock /var/lib/soup-agent")
    assert modes.splitlines() == ["660 root soup-agent", "700 root root"]


async def test_upgrade_and_removal_keep_state_and_configuration_and_purge_does_not(
    gateway, deb, server, tmp_path
):
    await offer(server, "gw")
    await gateway.run("systemctl start soup-agent")
    await server.until(lambda: server.final_reports, 240)
    history, old_pid = await gateway.run("soup-agent history"), await gateway.show("MainPID")
    configuration = gateway.path("/etc/soup-agent/agent.toml").read_text()

    await gateway.install(next_release(deb, "9.0.0", tmp_path))
    assert await gateway.show("ActiveState") == "active"
    assert await gateway.show("MainPID") != old_pid
    assert "9.0.0" in await gateway.run("soup-agent --version")
    assert await gateway.run("soup-agent history") == history

    await gateway.run("dpkg --remove soup-agent")
    assert await gateway.show("MainPID") == "0"
    assert not gateway.path("/usr/lib/soup-agent").exists()
    assert gateway.path("/etc/soup-agent/agent.toml").read_text() == configuration
    assert gateway.path("/var/lib/soup-agent/state.db").exists()

    await gateway.run("rm -r /etc/systemd/system/soup-agent*.d; dpkg --purge soup-agent")
    places = "/etc /run/soup* /usr/lib /usr/share /var/lib"
    assert await gateway.run(f"find {places} -name '*soup-agent*' 2> /dev/null || true") == ""
    assert statuses(server) == ["FINISHED"]
