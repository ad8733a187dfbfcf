"""Every key and signature here is made by openssl."""

import asyncio
import os
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

import agent
from agent.backends import signatures
from agent.backends.signatures import MAX_SIGNATURES, check_keys, verify_recipe
from agent.config.trust import TrustConfig
from agent.domain.errors import Cause, ConfigError, TryLaterError, UpdateError
from tests.support.tools import require

RECIPE = b'{"software":\r\n {"version": "2.0.0"}}\n'
P256 = "-algorithm EC -pkeyopt ec_paramgen_curve:P-256"
KEYS = {"rsa": "-algorithm RSA", "ec": P256, "ed": "-algorithm ED25519"}
PSS = "dgst -sha256 -sign rsa.key -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:"
SCHEMES = {
    "pkcs1": ("rsa", "dgst -sha256 -sign rsa.key recipe"),
    "pkcs1-sha512": ("rsa", "dgst -sha512 -sign rsa.key recipe"),
    "pss-digest": ("rsa", f"{PSS}digest recipe"),
    "pss-max": ("rsa", f"{PSS}max recipe"),
    "pss-none": ("rsa", f"{PSS}0 recipe"),
    "ecdsa": ("ec", "dgst -sha256 -sign ec.key recipe"),
    "ed25519": ("ed", "pkeyutl -sign -rawin -inkey ed.key -in recipe"),
}


class Signer:
    def __init__(self, folder):
        self.folder = folder
        (folder / "recipe").write_bytes(RECIPE)

    def openssl(self, words):
        argv = [require("openssl"), *words.split()]
        return subprocess.run(argv, cwd=self.folder, check=True, capture_output=True).stdout

    def add(self, name, kind=P256, issuer=None, extension="basicConstraints=CA:TRUE"):
        self.openssl(f"genpkey {kind} -out {name}.key")
        self.openssl(f"pkey -in {name}.key -pubout -out {name}.pub")
        issued = f"-CA {issuer}.crt -CAkey {issuer}.key" if issuer else ""
        self.openssl(
            f"req -x509 -config {os.devnull} -key {name}.key -subj /CN={name} {issued} "
            f"-addext {extension} -out {name}.crt"
        )

    def sign(self, scheme):
        return self.openssl(SCHEMES[scheme][1])

    def cms(self, name, options=""):
        identity = f"-signer {name}.crt -inkey {name}.key"
        return self.openssl(f"cms -sign -binary -outform DER -in recipe {identity} {options}")

    def trust(self, *files, allow_unsigned=False):
        keys = [str(self.folder / file) for file in files]
        return TrustConfig.model_validate({"keys": keys, "allow_unsigned": allow_unsigned})

    def join(self, path, *files):
        path.write_bytes(b"".join((self.folder / file).read_bytes() for file in files))
        return path


@pytest.fixture(scope="module")
def signer(tmp_path_factory):
    signer = Signer(tmp_path_factory.mktemp("keys"))
    for name, kind in KEYS.items():
        signer.add(name, kind)
    signer.add("root")
    signer.add("middle", issuer="root")
    signer.add("release", issuer="middle", extension="extendedKeyUsage=codeSigning")
    signer.add("device", issuer="root", extension="extendedKeyUsage=clientAuth")
    return signer


@pytest.fixture(autouse=True)
def _nothing_remembered(monkeypatch):
    monkeypatch.setattr(signatures, "_verdicts", {})


@pytest.fixture(params=["program", "library"])
def _cms_way(request, monkeypatch):
    if request.param == "library":
        monkeypatch.setitem(verify_recipe.__kwdefaults__, "in_process", True)
        monkeypatch.setattr(signatures, "run", None)  # so that no process can start


both_ways = pytest.mark.usefixtures("_cms_way")


async def refusal(*arguments):
    with pytest.raises(UpdateError, match="signature") as raised:
        await verify_recipe(*arguments)
    assert raised.value.cause is Cause.SIGNATURE
    return str(raised.value)


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_a_signature_holds_for_the_exact_bytes_only(signer, scheme):
    signed, trust = [signer.sign(scheme)], signer.trust(f"{SCHEMES[scheme][0]}.pub")
    await verify_recipe(RECIPE, signed, trust)
    await refusal(RECIPE + b" ", signed, trust)


async def test_signatures_by_other_keys_are_refused(signer):
    signed = [*map(signer.sign, SCHEMES), b"", b"\x30junk"]
    assert "trust.keys" in await refusal(RECIPE, signed, signer.trust("root.pub", "middle.crt"))


async def test_one_good_signature_by_one_of_several_keys_is_enough(signer, tmp_path):
    bundle = signer.join(tmp_path / "all.pem", "rsa.pub", "ed.pub", "ec.crt")
    await verify_recipe(RECIPE, [b"junk", signer.sign("ecdsa")], signer.trust("root.pub", bundle))


async def test_a_key_saved_on_windows_works(signer, tmp_path):
    text = signer.openssl("rsa -in rsa.key -RSAPublicKey_out").decode().replace("\n", "\r\n")
    (tmp_path / "key.pem").write_bytes(f"Schlüssel\r\n{text}".encode("utf-16"))
    await verify_recipe(RECIPE, [signer.sign("pkcs1")], signer.trust(tmp_path / "key.pem"))


@pytest.mark.parametrize("anchor", ["release.crt", "release.pub", "middle.crt", "root.crt"])
@both_ways
async def test_cms_holds_under_the_signer_or_a_ca(signer, anchor):
    signed = [signer.cms("release", "-certfile middle.crt")]
    await verify_recipe(RECIPE, signed, signer.trust(anchor))
    await refusal(RECIPE.replace(b"\r", b""), signed, signer.trust(anchor))


@both_ways
async def test_cms_without_its_certificate_holds_under_the_configured_one(signer):
    await verify_recipe(RECIPE, [signer.cms("rsa", "-nocerts -noattr")], signer.trust("rsa.crt"))


@both_ways
async def test_cms_that_carries_other_content_does_not_vouch_for_ours(signer):
    await refusal(b"other", [signer.cms("rsa", "-nodetach")], signer.trust("rsa.crt"))


@pytest.mark.parametrize("anchor", ["ec.crt", "ec.pub"])
@both_ways
async def test_the_system_store_is_no_anchor(signer, monkeypatch, tmp_path, anchor):
    monkeypatch.setenv("SSL_CERT_FILE", str(signer.join(tmp_path / "rsa.pem", "rsa.crt")))
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path))
    signer.openssl(f"rehash {tmp_path}")
    assert "neither" in await refusal(RECIPE, [signer.cms("rsa")], signer.trust(anchor))


@both_ways
async def test_a_tls_certificate_of_the_same_ca_cannot_sign_recipes(signer):
    assert "not meant" in await refusal(RECIPE, [signer.cms("device")], signer.trust("root.crt"))


@both_ways
async def test_certificate_dates_do_not_matter_to_a_device_with_a_wrong_clock(signer):

    def load(name):
        key = serialization.load_pem_private_key((signer.folder / f"{name}.key").read_bytes(), None)
        return key, x509.load_pem_x509_certificate((signer.folder / f"{name}.crt").read_bytes())

    (root_key, root), (key, old) = load("root"), load("ec")
    dates = datetime(2090, 1, 1, tzinfo=UTC), datetime(2091, 1, 1, tzinfo=UTC)
    future = x509.CertificateBuilder(root.subject, old.subject, key.public_key(), 1, *dates)
    pem = future.sign(root_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
    (signer.folder / "future.crt").write_bytes(pem)
    signer.join(signer.folder / "future.key", "ec.key")
    await verify_recipe(RECIPE, [signer.cms("future")], signer.trust("root.crt"))


@both_ways
async def test_cms_without_openssl_names_the_cure(signer, monkeypatch):
    signed = [signer.cms("rsa")]
    monkeypatch.setenv("PATH", "/nonexistent")
    with pytest.raises(ConfigError, match="openssl"):
        await verify_recipe(RECIPE, signed, signer.trust("rsa.crt"))


@both_ways
async def test_a_damaged_cms_signature_is_refused(signer):
    good, trust = signer.cms("rsa"), signer.trust("rsa.crt")
    for bad in (good[:30], good[:-1], good[:-1] + bytes([good[-1] ^ 1])):
        assert "damaged" in await refusal(RECIPE, [bad], trust)
    assert "damaged" in await refusal(b"", [good], trust)


@both_ways
async def test_a_cms_chain_needs_every_link_and_each_must_be_a_ca(signer):
    signer.add("forged", issuer="device", extension="extendedKeyUsage=codeSigning")
    for signed in (signer.cms("release"), signer.cms("forged", "-certfile device.crt")):
        assert "neither" in await refusal(RECIPE, [signed], signer.trust("root.crt"))


@both_ways
async def test_a_fit_stranger_does_not_vouch_for_an_unfit_cms_signer(signer):
    signed = [signer.cms("device", "-signer rsa.crt -inkey rsa.key")]
    assert "neither" in await refusal(RECIPE, signed, signer.trust("root.crt"))
    await verify_recipe(RECIPE, signed, signer.trust("rsa.pub"))


async def test_without_the_library_the_program_checks_cms(signer, monkeypatch):
    monkeypatch.setitem(sys.modules, "agent.backends.signature_library", None)
    signed, trust = [signer.cms("middle")], signer.trust("root.crt")
    await verify_recipe(RECIPE, signed, trust, in_process=True)
    with pytest.raises(UpdateError, match="other content"):
        await verify_recipe(b"other", signed, trust, in_process=True)


async def test_allow_unsigned_excuses_a_missing_signature_but_not_a_wrong_one(signer):
    assert "no signature" in await refusal(RECIPE, [], signer.trust("ec.pub"))
    await verify_recipe(RECIPE, [], signer.trust("ec.pub", allow_unsigned=True))
    await verify_recipe(RECIPE, [b"junk"], signer.trust(allow_unsigned=True))
    await refusal(RECIPE, [b"junk"], signer.trust("ec.pub", allow_unsigned=True))


async def test_a_flood_of_signatures_is_refused(signer):
    assert "at most" in await refusal(RECIPE, [b"x"] * (MAX_SIGNATURES + 1), signer.trust("ec.pub"))


async def test_an_unusable_key_is_named_with_the_reason(signer):
    signer.add("weak", "-algorithm RSA -pkeyopt rsa_keygen_bits:1024")
    whole = (signer.folder / "ec.pub").read_text()
    (signer.folder / "cut.pem").write_text(whole + whole[:60])
    (signer.folder / "odd.pem").write_text(whole.replace("MF", "AA", 1))
    reasons = {"absent": "No such", "rsa.key": "private", "recipe": "PEM", "cut.pem": "whole"}
    for file, reason in {**reasons, "odd.pem": "damaged", "weak.pub": "2048"}.items():
        with pytest.raises(ConfigError, match=f"{file}.*{reason}"):
            await check_keys(signer.trust("ec.pub", file))


async def test_a_repeated_poll_starts_no_process_until_a_key_changes(signer, monkeypatch, tmp_path):
    key = signer.join(tmp_path / "key.pem", "ed.pub")
    signed, trust = [signer.sign("ed25519")], signer.trust(key)
    for python in (sys.executable, "/nonexistent"):
        monkeypatch.setattr(sys, "executable", python)
        await verify_recipe(RECIPE, signed, trust)
        await refusal(b"other", signed, trust)
    signer.join(key, "ec.pub")
    with pytest.raises(TryLaterError, match="cannot check signatures"):
        await verify_recipe(RECIPE, signed, trust)


@both_ways
async def test_checking_blocks_nothing_and_leaks_no_descriptor(signer, no_blocking):
    signed, trust = [b"junk", signer.cms("middle")], signer.trust("root.crt")
    before = len(os.listdir("/proc/self/fd"))
    await verify_recipe(RECIPE, signed, trust)
    await asyncio.sleep(0)
    assert len(os.listdir("/proc/self/fd")) <= before


def test_the_library_is_found_in_a_private_folder_and_stays_out_of_the_agent(signer, tmp_path):
    (tmp_path / "cryptography.py").write_text("raise SystemExit('the working directory won')")
    program = f"""
import sys
sys.path += {[str(Path(agent.__file__).parents[1]), *sys.path]!r}
import asyncio
from agent.backends.signatures import TrustConfig, verify_recipe
trust = TrustConfig.model_validate({{"keys": [{str(signer.folder / "ed.pub")!r}]}})
asyncio.run(verify_recipe({RECIPE!r}, [{signer.sign("ed25519")!r}], trust))
print("cryptography" in sys.modules)
"""
    (tmp_path / "main.py").write_text(program)
    output = subprocess.check_output([sys.executable, "-S", "-m", "main"], cwd=tmp_path)
    assert output == b"False\n"
