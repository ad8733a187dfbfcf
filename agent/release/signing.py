"""Signs a recipe on the machine that makes a bundle. No daemon imports this."""

from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from agent.backends.signature_worker import MIN_RSA_BITS
from agent.domain.errors import ConfigError
from agent.host.files import read_secret, read_text

PrivateKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey


def load_key(path: Path, passphrase_file: Path | None) -> PrivateKey:
    """Only a key whose signatures a device would accept. Blocks."""
    pem, passphrase = read_text(path, "the signing key").encode(), None
    if b"ENCRYPTED" in pem:
        if passphrase_file is None:
            raise ConfigError(f"the signing key {path} is encrypted; give --passphrase-file")
        passphrase = read_secret(passphrase_file, "the passphrase").encode()
    try:
        key = load_pem_private_key(pem, passphrase)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        fault = "does not open with this passphrase" if passphrase else "is no PEM private key"
        raise ConfigError(f"the signing key {path} {fault}") from None
    if not isinstance(key, PrivateKey):
        raise ConfigError(f"the signing key {path} is not an RSA, ECDSA or Ed25519 key")
    if isinstance(key, rsa.RSAPrivateKey) and key.key_size < MIN_RSA_BITS:
        raise ConfigError(f"the signing key {path} is too weak: RSA needs {MIN_RSA_BITS} bits")
    return key


def sign(key: PrivateKey, data: bytes) -> bytes:
    if isinstance(key, rsa.RSAPrivateKey):
        return key.sign(data, padding.PKCS1v15(), SHA256())
    if isinstance(key, ec.EllipticCurvePrivateKey):
        return key.sign(data, ec.ECDSA(SHA256()))
    return key.sign(data)
