"""What `openssl cms -verify` does, by calling that program's library. Everything blocks.

It serves commands that only look at many recipes. What is installed is judged by the program.
"""

import ctypes
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any

_CMS_BINARY, _CMS_NO_SIGNER_CERT_VERIFY = 0x80, 0x20
_PARTIAL_CHAIN, _NO_CHECK_TIME, _PURPOSE_ANY = 0x80000, 0x200000, 7

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
# The result, then the arguments.
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "BIO_new_mem_buf": (_POINTER, ctypes.c_char_p, _INT),
    "BIO_free": (_INT, _POINTER),
    "d2i_CMS_bio": (_POINTER, _POINTER, _POINTER),
    "CMS_verify": (_INT, _POINTER, _POINTER, _POINTER, _POINTER, _POINTER, ctypes.c_uint),
    "CMS_get0_signers": (_POINTER, _POINTER),
    "CMS_ContentInfo_free": (None, _POINTER),
    "d2i_X509_bio": (_POINTER, _POINTER, _POINTER),
    "i2d_X509": (_INT, _POINTER, _POINTER),
    "X509_free": (None, _POINTER),
    "X509_STORE_new": (_POINTER,),
    "X509_STORE_add_cert": (_INT, _POINTER, _POINTER),
    "X509_STORE_set_flags": (_INT, _POINTER, ctypes.c_ulong),
    "X509_STORE_set_purpose": (_INT, _POINTER, _INT),
    "X509_STORE_free": (None, _POINTER),
    "OPENSSL_sk_new_null": (_POINTER,),
    "OPENSSL_sk_push": (_INT, _POINTER, _POINTER),
    "OPENSSL_sk_num": (_INT, _POINTER),
    "OPENSSL_sk_value": (_POINTER, _POINTER, _INT),
    "OPENSSL_sk_free": (None, _POINTER),
    "ERR_clear_error": (None,),
}


class _RefusedError(Exception):
    pass


def signers_of(
    data: bytes, envelope: bytes, anchors: Sequence[bytes], *, chained: bool
) -> list[bytes]:
    """The certificates that signed `data`; none if the signature or an asked-for chain is bad.

    Raises OSError if this system lacks the library.
    """
    crypto = _library()
    with ExitStack() as stack:
        # Python's own TLS may use this thread's queue of errors next.
        stack.callback(crypto.ERR_clear_error)

        def owned(pointer: int | None, free: Any) -> int | None:
            _require(pointer)
            stack.callback(free, pointer)
            return pointer

        def reading(content: bytes) -> int | None:
            return owned(crypto.BIO_new_mem_buf(content, len(content)), crypto.BIO_free)

        try:
            known = owned(crypto.OPENSSL_sk_new_null(), crypto.OPENSSL_sk_free)
            store = owned(crypto.X509_STORE_new(), crypto.X509_STORE_free)
            _require(crypto.X509_STORE_set_flags(store, _PARTIAL_CHAIN | _NO_CHECK_TIME))
            _require(crypto.X509_STORE_set_purpose(store, _PURPOSE_ANY))
            for der in anchors:
                anchor = owned(crypto.d2i_X509_bio(reading(der), None), crypto.X509_free)
                _require(crypto.OPENSSL_sk_push(known, anchor))
                _require(crypto.X509_STORE_add_cert(store, anchor))
            cms = owned(crypto.d2i_CMS_bio(reading(envelope), None), crypto.CMS_ContentInfo_free)
            flags = _CMS_BINARY | (0 if chained else _CMS_NO_SIGNER_CERT_VERIFY)
            _require(crypto.CMS_verify(cms, known, store, reading(data), None, flags) == 1)
            signers = owned(crypto.CMS_get0_signers(cms), crypto.OPENSSL_sk_free)
            numbers = range(crypto.OPENSSL_sk_num(signers))
            return [_der(crypto.OPENSSL_sk_value(signers, number)) for number in numbers]
        except _RefusedError:
            return []


def _der(certificate: int) -> bytes:
    size = _library().i2d_X509(certificate, None)
    _require(size > 0)
    buffer = ctypes.create_string_buffer(size)
    _require(_library().i2d_X509(certificate, ctypes.byref(ctypes.cast(buffer, _POINTER))) == size)
    return buffer.raw


def _require(result: object) -> None:
    if not result:
        raise _RefusedError


@cache
def _library() -> ctypes.CDLL:
    crypto = ctypes.CDLL("libcrypto.so.3")
    for name, (result, *arguments) in _FUNCTIONS.items():
        if not hasattr(crypto, name):
            raise OSError(f"libcrypto lacks {name}")
        getattr(crypto, name).restype = result
        getattr(crypto, name).argtypes = arguments
    return crypto
