"""Reports that travel in a file: out of a device's outbox, and on to the server from elsewhere."""

import asyncio
import sqlite3
from collections.abc import Callable

from agent.backends.registry import open_backend
from agent.config.model import Config
from agent.config.server import ServerConfig
from agent.config.trust import TrustConfig
from agent.daemon.inspection import inspect_system
from agent.domain.backend import Backend
from agent.domain.errors import ReportRefusedError, WaitError
from agent.domain.report import UpdateReport
from agent.domain.update import UNTOUCHED
from agent.host.clock import time_after
from agent.host.logs import log
from agent.release.report_file import MAX_SIZE, QueuedReport, ReportFile
from agent.store.layout import StateFolder
from agent.store.reading import SERVER_CHANNEL, read_only, read_status
from agent.update.report import REPORT

# Indented, a report takes about twice the room; and the system report needs some too.
_MAX_PAYLOADS = MAX_SIZE // 4
_WAITING = (
    "SELECT update_id, payload FROM outbox "
    "WHERE channel = ? AND parked IS NULL AND NOT interim ORDER BY id"
)


async def export_reports(config: Config) -> ReportFile:
    """The waiting final reports and the system as it is. Takes no lock and changes nothing."""
    folder = StateFolder(config.state_dir)
    before = await asyncio.to_thread(_read_settled, folder)
    system, _ = await inspect_system(config)
    last_update, reports = await asyncio.to_thread(_read_settled, folder)
    if last_update != before[0]:
        raise WaitError("an update has just ended; export again")
    modules = tuple(module.properties() for module in system.modules)
    return ReportFile(config.gateway_id, time_after(), modules, reports)


def _read_settled(folder: StateFolder) -> tuple[object, tuple[QueuedReport, ...]]:
    """The latest update and the reports. Midway, a system is neither old nor new."""
    with read_only(folder) as connection:
        status = read_status(connection)
        if status["phase"] != "idle" and status["phase"] not in UNTOUCHED:
            raise WaitError(
                f"an update is {status['phase'].replace('_', ' ')}; export once the daemon, "
                "or `soup-agent run --once`, has finished it"
            )
        return status["last_update"], _waiting(connection)


def _waiting(connection: sqlite3.Connection) -> tuple[QueuedReport, ...]:
    reports: list[QueuedReport] = []
    room = _MAX_PAYLOADS
    for update_id, payload in connection.execute(_WAITING, (SERVER_CHANNEL,)):
        if (room := room - len(payload)) < 0 and reports:
            log.warning("more reports wait than one file holds; export again after forget-reports")
            break
        try:
            reports.append(QueuedReport(update_id, REPORT.decode(payload)))
        except ValueError:
            log.warning("leaving out a damaged report", update=update_id)
    return tuple(reports)


async def upload_reports(
    content: ReportFile,
    server: ServerConfig,
    trust: TrustConfig,
    tell: Callable[[UpdateReport, str | None], None],
) -> None:
    """In order, and the system last. `tell` gets each report, with the server's refusal if any.

    A refusal holds up no other report. Any other failure stops the upload, to keep the order.
    """
    async with open_backend(server, trust, content.gateway_id) as backend:
        for queued in content.reports:
            tell(queued.report, await _refusal(backend, queued.report))
        await backend.poll(content.system)


async def _refusal(backend: Backend, report: UpdateReport) -> str | None:
    refusal = None
    for form in (report, report.without_details()):
        try:
            await backend.send(form)
        except ReportRefusedError as error:
            refusal = str(error)
        else:
            return None
    return refusal
