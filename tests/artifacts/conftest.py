import pytest

from agent.artifacts.cache import Cache
from tests.artifacts.site import QUICK, open_site, open_source


@pytest.fixture
async def site():
    async with open_site() as site:
        yield site


@pytest.fixture
async def source(site, tmp_path):
    async with open_source(site.url, tmp_path) as source:
        yield source


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def fetch(site, source, folder):
    """Fetches as a freshly started agent would, and compares the files with the site's."""

    async def fetch(*artifacts, retry=QUICK, source=source, **options):
        await Cache(folder).fetch(artifacts, source, retry, **options)
        for artifact in artifacts:
            is_right = (folder / str(artifact.digest)).read_bytes() == site.files[artifact.url[1:]]
            assert is_right

    return fetch
