"""SMP requests over a serial port or UDP, repeated when they are lost. Needs smpclient."""

import asyncio
import logging
import struct
import termios
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import cbor2
from smp.error import MGMT_ERR
from smp.exceptions import SMPException
from smp.header import GroupId
from smp.image_management import IMG_MGMT_ERR
from smp.message import Request
from smpclient.exceptions import SMPClientException
from smpclient.transport import SMPTransportDisconnected
from smpclient.transport.serial import SMPSerialTransport
from smpclient.transport.udp import SMPUDPTransport

from agent.domain.errors import StepError
from agent.handlers.mcuboot.options import SerialPort, UdpAddress

Reply = dict[str, Any]

_MIN_TRIES = 3
_HEADER_SIZE = 8
# Three lines. A device that states a larger buffer may still lack the line buffers to fill it.
_MAX_SERIAL_BUFFER = 256
_BROKEN = (OSError, termios.error, SMPTransportDisconnected)
# ValueError comes from bad base64, and the last two from a frame that is too short.
_GARBLED = (
    SMPException,
    SMPClientException,
    cbor2.CBORError,
    ValueError,
    AssertionError,
    struct.error,
)

# Requests so far, by place. The library numbers those to all devices with one 8-bit counter, so
# side by side, a late answer could bear the number of its device's next request.
_sent: Counter[object] = Counter()

# The errors say what matters; the library's own lines would bypass the agent's log.
for _name in ("smp", "smpclient"):
    logging.getLogger(_name).setLevel(logging.CRITICAL)


class NoAnswerError(StepError):
    pass


class RefusedError(StepError):
    """The device has answered with an error code."""


class Link:
    """Opens itself when needed, also after a cable was pulled. pyserial may block its loop."""

    def __init__(self, place: SerialPort | UdpAddress, timeout: float, patience: float) -> None:
        self.place, self.timeout, self.patience = place, timeout, patience
        self._is_open = False
        self._last: Request | None = None
        self.transport: SMPSerialTransport | SMPUDPTransport = (
            SMPSerialTransport(baudrate=place.baudrate, write_timeout=timeout, exclusive=True)
            if isinstance(place, SerialPort)
            else SMPUDPTransport(mtu=1280)  # what every IPv6 link carries, Thread included
        )

    async def ask(self, request: Request) -> Reply:
        """Repeats the request until the patience ends, so it must be safe to repeat."""
        deadline, tries = time.monotonic() + self.patience, 0
        while True:
            try:
                return await self.ask_once(request)
            except NoAnswerError:
                tries += 1
                if tries >= _MIN_TRIES and time.monotonic() > deadline:
                    raise

    async def ask_once(self, request: Request) -> Reply:
        began, frame = time.monotonic(), self._numbered(request)
        try:
            await self._open()
            async with asyncio.timeout(self.timeout):
                await self.transport.send(frame)
                reply = await self._receive(frame)
        except TimeoutError:
            reason = "check its cable and its power" if self._is_open else self._why_closed()
        except _BROKEN as error:
            reason = str(error)
            await self.close()
        else:
            return _checked(reply, self.place)
        await asyncio.sleep(began + self.timeout - time.monotonic())
        raise NoAnswerError(f"the device at {self.place} does not answer: {reason}")

    def limit_messages(self, buffer_size: int) -> None:
        if isinstance(self.place, SerialPort):
            buffer_size = min(buffer_size, _MAX_SERIAL_BUFFER)
        self.transport.initialize(buffer_size)

    async def close(self) -> None:
        if self._is_open:
            self._is_open = False
            with suppress(*_BROKEN):
                await self.transport.disconnect()

    def _numbered(self, request: Request) -> bytes:
        """A repeated request keeps its number, so that a slow answer still counts."""
        if request is not self._last:
            self._last = request
            _sent[self.place] += 1
        return request.BYTES[:6] + bytes([_sent[self.place] % 256]) + request.BYTES[7:]

    async def _open(self) -> None:
        if self._is_open:
            return
        if isinstance(self.place, SerialPort):
            await self.transport.connect(str(self.place), self.timeout)
        else:
            assert isinstance(self.transport, SMPUDPTransport)
            await self.transport.connect(self.place.host, self.timeout, self.place.port)
        self._is_open = True

    def _why_closed(self) -> str:
        if isinstance(self.place, UdpAddress):
            return "its name cannot be resolved"
        if not self.place.path.exists():
            return "there is no such port"
        return "the port cannot be opened; it is in use, or no serial port, or not the agent's"

    async def _receive(self, request: bytes) -> Reply:
        """Skips noise, echoes, and late answers to earlier requests."""
        while True:
            with suppress(*_GARBLED):
                frame = await self.transport.receive()
                # The next operation code, and the same group, sequence number and command.
                if frame[4:8] == request[4:8] and frame[0] & 7 == (request[0] & 7) + 1:
                    # Not through smp's models, which refuse members that older firmware adds.
                    reply = cbor2.loads(frame[_HEADER_SIZE:])
                    if isinstance(reply, dict):
                        return reply


def _checked(reply: Reply, place: object) -> Reply:
    """Version 1 of SMP has `rc`, and version 2 also has `err`, with each group's own codes."""
    error = reply["err"] if isinstance(reply.get("err"), dict) else reply
    if not (code := error.get("rc")):
        return reply
    names = {None: MGMT_ERR, GroupId.IMAGE_MANAGEMENT: IMG_MGMT_ERR}.get(error.get("group"), ())
    name = next((known.name for known in names if known == code), f"{code!r:.20}")
    raise RefusedError(f"the device at {place} answers with the error {name}")
