"""All the checks, in the order in which a fault would stop the agent."""

import asyncio
from collections.abc import AsyncIterator
from pathlib import Path

from agent.backends.signatures import check_keys
from agent.callbacks.listener import load_files
from agent.callbacks.sender import http_settings, in_callback_terms, read_password
from agent.config.model import Config
from agent.daemon.configuration import read_configuration
from agent.doctor import device
from agent.doctor.finding import Finding, Result, from_error
from agent.doctor.first_steps import first_steps
from agent.doctor.modules import check_handlers, check_inventory
from agent.doctor.server import check_server
from agent.domain.errors import AgentError, ConfigError
from agent.host.http.transport import open_transport
from agent.host.http.urls import parse_url, shown
from agent.host.masking import hiding

_MEND_FILE = "put the file in place, readable for the agent's user"


async def examine(config_path: Path) -> AsyncIterator[Finding]:
    """Takes no lock, so it works beside a running daemon."""
    try:
        config = await asyncio.to_thread(read_configuration, config_path)
    except ConfigError as error:
        cure = "mend the file, or name another with --config"
        faults = [from_error("configuration", line, cure) for line in str(error).splitlines()]
        for finding in await asyncio.to_thread(list, first_steps(config_path)) or faults:
            yield finding
        yield Finding("others", Result.SKIPPED, "the other checks need the configuration")
        return
    yield Finding("configuration", Result.OK, f"{config_path} is valid")
    yield await _check_keys(config)
    for check in (
        device.check_permissions,
        device.check_space,
        device.check_state,
        device.check_reboot,
    ):
        for finding in await asyncio.to_thread(device.run_check, check, config):
            yield finding
    yield device.check_clock()
    if config.server and not config.policy.confirm_online:
        message = "an update that cuts the gateway off from its server would be kept"
        yield Finding(
            "policy", Result.WARNING, message, 'set confirm_online = "10m" under [policy]'
        )
    with hiding(config.secret_files):
        system, findings = await check_inventory(config)
        findings += await check_handlers(system)
    for finding in findings:
        yield finding
    async for finding in _check_callbacks(config):
        yield finding
    async for finding in check_server(config):
        yield finding


async def _check_keys(config: Config) -> Finding:
    trust = config.trust
    try:
        await check_keys(trust)
    except AgentError as error:
        return from_error(
            "keys", error, "name the release's public key, in PEM form, in trust.keys"
        )
    if trust.allow_unsigned:
        cure = "sign the recipes, list the public key in trust.keys, and remove allow_unsigned"
        return Finding("keys", Result.WARNING, "unsigned recipes are installed", cure)
    if not trust.keys:
        return Finding("keys", Result.SKIPPED, "none are configured; the handlers check signatures")
    return Finding("keys", Result.OK, f"usable: {', '.join(key.name for key in trust.keys)}")


async def _check_callbacks(config: Config) -> AsyncIterator[Finding]:
    """Their files only: a trial callback would tell a listener of an upgrade that is none."""
    for callback in config.callbacks:
        try:
            await asyncio.to_thread(read_password, callback)
            async with open_transport(http_settings(callback)):
                message = f"set up for {shown(parse_url(callback.url))}, which was not contacted"
        except ConfigError as error:
            yield from_error("callbacks", in_callback_terms(error), _MEND_FILE)
        else:
            yield Finding("callbacks", Result.OK, message)
    if config.callback_listener:
        try:
            await asyncio.to_thread(load_files, config.callback_listener)
        except ConfigError as error:
            yield from_error("callbacks", error, _MEND_FILE)
        else:
            yield Finding("callbacks", Result.OK, "the listener's files are usable")
