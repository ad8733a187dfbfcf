"""The testbeds take minutes and need root, so pytest enters them only when told their folder."""

from pathlib import Path

_HERE = Path(__file__).parent


def pytest_ignore_collect(collection_path, config):
    named = ((config.invocation_params.dir / arg.split("::")[0]).resolve() for arg in config.args)
    return None if any(path.is_relative_to(_HERE) for path in named) else True
