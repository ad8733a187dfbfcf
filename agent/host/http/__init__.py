"""The HTTP client that all backends share. `urls` can be imported without loading aiohttp."""
