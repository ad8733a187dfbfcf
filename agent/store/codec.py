"""The domain's dataclasses as JSON."""

from functools import cached_property
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter

T = TypeVar("T")


class Codec(Generic[T]):
    """Builds its schema on first use, since most runs need few of them."""

    def __init__(self, kind: type[T]) -> None:
        self._kind: Any = kind

    @cached_property
    def _adapter(self) -> TypeAdapter[T]:
        return TypeAdapter(self._kind)

    def encode(self, value: T) -> str:
        return self._adapter.dump_json(value).decode()

    def decode(self, text: str | bytes) -> T:
        """Raises ValueError."""
        return self._adapter.validate_json(text)
