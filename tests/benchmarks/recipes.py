"""`check --dry-run` over many signed recipes, beside an interpreter for each signature."""

from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7

from agent.backends.signatures import verify_recipe
from agent.daemon.configuration import read_configuration
from agent.simulator import Image
from tests.benchmarks.origin import open_origin
from tests.benchmarks.processes import agent_after, cost_of

# The client's limit of 950 reads a minute would add a minute's sleep to each run.
_UNLIMITED = "import agent.backends.soup.api as api; api._under = lambda _: None"
_CHILDREN = "import agent.backends.signatures as s; s._ask_here = s._ask_child"


class _CmsSigner:
    """The device knows only the CA, so that each signature needs a chain too."""

    def __init__(self):
        ca_key, self._key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
        self._certificate = _certificate("release", self._key, ca_key)
        self.public_key_pem = _certificate("ca", ca_key, ca_key).public_bytes(Encoding.PEM)

    def sign(self, data):
        builder = pkcs7.PKCS7SignatureBuilder(data).add_signer(
            self._certificate, self._key, SHA256()
        )
        options = pkcs7.PKCS7Options
        return builder.sign(Encoding.DER, [options.Binary, options.DetachedSignature])


def _certificate(name, key, ca_key):
    names = (x509.Name.from_rfc4514_string(f"CN={common}") for common in ("ca", name))
    dates = datetime(2020, 1, 1, tzinfo=UTC), datetime(2040, 1, 1, tzinfo=UTC)
    builder = x509.CertificateBuilder(*names, key.public_key(), x509.random_serial_number(), *dates)
    constraints = x509.BasicConstraints(ca=key is ca_key, path_length=None)
    return builder.add_extension(constraints, critical=True).sign(ca_key, SHA256())


async def dry_run(count=500):
    theirs = await _cost(count, f"{_UNLIMITED}; {_CHILDREN}")
    rows = []
    for kind, signer in (("Ed25519", None), ("CMS", _CmsSigner())):
        ours = await _cost(count, _UNLIMITED, signer)
        ratio = ours / theirs
        what = f"`check --dry-run` over {count} recipes, {kind}, beside an interpreter for each"
        words = f"{ratio:.3f} x the processor time ({ours:.2f} s and {theirs:.1f} s)"
        rows.append((what, "at most 0.1 x", words, ratio <= 0.1))
    return rows


async def _cost(count, statement, signer=None):
    async with open_origin() as origin:
        server = origin.server
        if signer:
            server.signer, server.public_key_pem = signer, signer.public_key_pem
        for number in range(count):
            recipe = await server.publish(f"2.{number}", [Image("attribute.id==gw", b"new")])
        with origin.device() as device:
            config = device.write_config()
            # A refusal would be cheaper.
            trust = read_configuration(config).trust
            await verify_recipe(recipe.file, [*recipe.signatures.values()], trust, in_process=True)
            cost = await cost_of(*agent_after(statement), "--config", config, "check", "--dry-run")
        assert len(server.requests_to("recipe_signatures")) == count
    return cost.cpu
