"""Release folders, keys and bundles for a Device."""

import json

from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from agent.release.bundle_writer import Contents, write_bundle
from agent.release.from_folder import gather
from tests.support.device import NEW


def release_folder(folder, contents, version=NEW, **software):
    """A minimal recipe with an image for each module id in `contents`."""
    folder.mkdir(parents=True, exist_ok=True)
    images = []
    for module_id, content in contents.items():
        (folder / f"{module_id}.img").write_bytes(content)
        images.append(
            {"filename": f"{module_id}.img", "_moduleQuery": f"attribute.id=={module_id}"}
        )
    recipe = {"software": {"version": version, "images": images, **software}}
    (folder / "recipe.json").write_text(json.dumps(recipe))
    return folder


def pack(folder, *signers):
    """The folder's bundle, beside it. A signer is anything with `sign(data)`."""
    contents, path = gather(folder), folder.with_name(f"{folder.name}.soup")
    signatures = (*contents.signatures, *(signer.sign(contents.recipe_file) for signer in signers))
    write_bundle(path, Contents(contents.recipe_file, signatures, contents.files), lambda *_: None)
    return path


def key_pair(folder, key=None, passphrase=None):
    """The paths of a private key and of its public half."""
    key = key or Ed25519PrivateKey.generate()
    lock = pem.BestAvailableEncryption(passphrase) if passphrase else pem.NoEncryption()
    folder.mkdir(parents=True, exist_ok=True)
    private, public = folder / "key.pem", folder / "public.pem"
    private.write_bytes(key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, lock))
    public.write_bytes(
        key.public_key().public_bytes(pem.Encoding.PEM, pem.PublicFormat.SubjectPublicKeyInfo)
    )
    return private, public


def flip(path, where):
    """Alter one bit: at an offset, or where these bytes first stand."""
    data = bytearray(path.read_bytes())
    data[where if isinstance(where, int) else data.index(where)] ^= 1
    path.write_bytes(data)
