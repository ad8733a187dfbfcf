"""`soup-agent demo`: the real agent, as a child process, against the simulator.

Whatever the narration claims is checked first, on disk and in the server's records.
"""

import asyncio
import json
import os
import shlex
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

import click

import agent
from agent.cli.output import print_line, print_table
from agent.domain.errors import AgentError, Cause, ConfigError
from agent.domain.text import describe_size
from agent.simulator import Simulator
from agent.simulator.demo_system import APP_SIZE, BAD, FACTORY, GOOD, DemoSystem, Release
from agent.simulator.folder import serve_folder

AGENT_TIMEOUT = 120
# More than half, so that the resumed transfer is too short to be cut again.
DROP_AFTER = APP_SIZE * 2 // 3


@click.command()
@click.option(
    "--keep",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Work in DIR, a new or empty folder, and keep it as a starting point.",
)
def demo(keep: Path | None) -> None:
    """Update a pretend gateway and its modules, then watch a bad update roll back.

    Needs no root, account or network, and touches nothing outside its folder.
    """
    with ExitStack() as stack:
        try:
            folder = keep or stack.enter_context(tempfile.TemporaryDirectory(prefix="soup-demo-"))
            system = DemoSystem(Path(os.path.abspath(folder)))
            if system.folder.exists() and any(system.folder.iterdir()):
                raise ConfigError(f"{folder} is not empty; give --keep a new or empty folder")
            system.create()
        except OSError as error:
            place = keep or "a temporary folder"
            raise ConfigError(f"cannot set up the demo in {place}: {error.strerror}") from None
        try:
            asyncio.run(_play(system))
        except asyncio.CancelledError:
            raise click.Abort from None
    if keep is None:
        print_line("To keep the folder as a starting point: soup-agent demo --keep DIR")
    else:
        keep = keep.absolute() if str(keep).startswith("-") else keep
        print_line("The folder is a working starting point. Run these in two terminals:")
        print_line(f"  soup-agent simulator {shlex.quote(str(keep / 'server'))}")
        print_line(f"  soup-agent --config {shlex.quote(str(keep / 'agent.toml'))} run --once")


async def _play(system: DemoSystem) -> None:
    started = time.monotonic()
    if task := asyncio.current_task():
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    async with serve_folder(system.server_folder, 0, lambda _: None) as folder:
        await _introduce(system, folder.server)
        await _good_update(system, folder.server)
        await _bad_update(system, folder.server)
    seconds = time.monotonic() - started
    _heading(f"All new after the good update, all old after the bad one ({seconds:.1f} s).")


async def _introduce(system: DemoSystem, server: Simulator) -> None:
    _heading("1. A gateway, three pumps and a meter that cannot be updated")
    print_line(f"The server is a simulator of the Install API, at {server.url}.")
    print_line()
    modules = await _modules(system)
    _expect(_versions(modules) == FACTORY.versions(), f"the agent lists {_versions(modules)}")
    rows = [(module["id"], module["type"], module["version"]) for module in modules]
    print_table(["module", "type", "version"], rows, indent="  ")


async def _good_update(system: DemoSystem, server: Simulator) -> None:
    _heading("2. A good update, over a connection that drops")
    print_line(f"{GOOD.name} {GOOD.version} is signed and published. The server will hang up")
    print_line(f"after {describe_size(DROP_AFTER)} of the gateway's {describe_size(APP_SIZE)}.")
    server.inject("cdn", times=None, drop_after=DROP_AFTER, rate=APP_SIZE)
    await _update(system, server, GOOD, before=FACTORY)
    transfers = server.requests_to("cdn")
    _expect(any(transfer.dropped for transfer in transfers), "the connection did not drop")
    resumed = sum(transfer.bytes_sent for transfer in transfers if transfer.status == 206)
    _expect(resumed > 0, "the download was not resumed")
    _checked(f"after the drop, only the last {describe_size(resumed)} were fetched")
    _checked(f"on disk, the gateway and every pump hold {GOOD.version}'s files")


async def _bad_update(system: DemoSystem, server: Simulator) -> None:
    _heading("3. A bad update, which rolls back")
    print_line(f"{BAD.name} {BAD.version} is signed too, and installs on every module.")
    print_line("But its gateway application fails the health check: expect errors.")
    server.clear_faults()
    await _update(system, server, BAD, before=GOOD)
    _checked(f"on disk, the gateway and every pump hold {GOOD.version}'s files again")
    await asyncio.to_thread(system.revoke, BAD)


async def _update(system: DemoSystem, server: Simulator, release: Release, before: Release) -> None:
    after = release if release.healthy else before
    outcome = ("FINISHED", Cause.NONE) if release.healthy else ("ERROR", Cause.HEALTH)
    await asyncio.to_thread(system.publish, release)
    server.update_reports.clear()
    click.secho("\n$ soup-agent run --once", dim=True)
    code, _ = await _run_agent(system, "run", "--once")
    click.secho(f"(exit code {code})\n", dim=True)
    _expect(code == (0 if release.healthy else 1), f"the agent exited with {code}")

    now, old, offered = _versions(await _modules(system)), before.versions(), release.versions()
    _expect(now == after.versions(), f"the agent lists {now}")
    rows = [(id, old[id], offered[id] if offered[id] != old[id] else "-", now[id]) for id in now]
    print_table(["module", "before", "offered", "after"], rows, indent="  ")

    finals = [(report["status"], report["code"]) for report in server.final_reports]
    _expect(finals == [outcome], f"the server got the final reports {finals}")
    told = _versions(server.system_reports[-1]["values"])
    _expect(told == now, f"the server believes in {told}")
    _show_reports(server)

    wrong = await asyncio.to_thread(system.differences, after)
    _expect(not wrong, f"{', '.join(wrong)} on disk differ from release {after.version}")


def _show_reports(server: Simulator) -> None:
    final = server.final_reports[0]
    statuses = " > ".join(key for key, _ in groupby(r["status"] for r in server.update_reports))
    click.echo("\nThe server was told:")
    print_line(f"  update:  {statuses}, code {final['code']}")
    for message in final.get("messages", []):
        print_line(f"           {message}")
    versions = _versions(server.system_reports[-1]["values"])
    print_line("  system:  " + ", ".join(f"{id} {version}" for id, version in versions.items()))
    print_line()


async def _modules(system: DemoSystem) -> list[dict[str, str]]:
    code, output = await _run_agent(system, "modules", "--json")
    _expect(code == 0, f"`soup-agent modules` exited with {code}")
    return [thing["attributes"] for thing in json.loads(output)["items"]]


def _versions(modules: list[dict[str, str]]) -> dict[str, str]:
    return {module["id"]: module["version"] for module in modules}


async def _run_agent(system: DemoSystem, *arguments: str) -> tuple[int, bytes]:
    """The agent keeps our stderr, where it logs and draws its progress."""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "agent", "--config", str(system.config), *arguments),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        # `-m` looks here first: it must find this very package, not a user's folder of that name.
        cwd=Path(agent.__file__).parent.parent,
        env={**os.environ, "no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"},
    )
    try:
        output, _ = await asyncio.wait_for(process.communicate(), AGENT_TIMEOUT)
    except TimeoutError:
        raise AgentError(f"the demo failed: the agent took over {AGENT_TIMEOUT} s") from None
    finally:
        await _stop(process)
    return await process.wait(), output


async def _stop(process: asyncio.subprocess.Process) -> None:
    if process.returncode is None:
        process.terminate()
        try:
            await asyncio.wait_for(process.wait(), 5)
        except TimeoutError:
            process.kill()
            await process.wait()


def _heading(text: str) -> None:
    click.secho(f"\n{text}", bold=True, fg="cyan")


def _checked(claim: str) -> None:
    click.echo(f"{click.style('Checked:', fg='green')} {claim}")


def _expect(condition: bool, otherwise: str) -> None:
    if not condition:
        raise AgentError(f"the demo did not go as it should: {otherwise}")
