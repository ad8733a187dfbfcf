"""A network of one's own, with nothing but loopback in it."""

import ctypes
import fcntl
import os
import socket
import struct
from contextlib import contextmanager

_CLONE_NEWNET = 0x40000000
_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1
_libc = ctypes.CDLL(None, use_errno=True)


@contextmanager
def private_network():
    """Holds for the sockets and processes that this thread creates meanwhile. Needs root."""
    with open("/proc/thread-self/ns/net") as original:
        _check(_libc.unshare(_CLONE_NEWNET))
        try:
            with socket.socket() as control:
                fcntl.ioctl(control, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
            yield
        finally:
            _check(_libc.setns(original.fileno(), _CLONE_NEWNET))


def _check(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
