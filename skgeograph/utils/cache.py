"""A store for what is costly to compute, and can be computed again."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Cache:
    """Indexes, lists and factors that are rebuilt on demand. A pickle or a copy of it is empty.

    Saved models name this class, so it stays in this module.
    """

    def __init__(self) -> None:
        self._items: dict[str, tuple[Hashable, Any]] = {}

    def get(self, name: str, build: Callable[[], Value], key: Hashable = None) -> Value:
        """The item of this name, built anew if it is missing or was built for another `key`."""
        item = self._items.get(name)
        if item is None or item[0] != key:
            item = self._items[name] = key, build()
        return item[1]

    def peek(self, name: str) -> Any:
        """The item of this name, or None if it has not been built."""
        return self._items.get(name, (None, None))[1]

    def put(self, name: str, value: Any, key: Hashable = None) -> None:
        """Keep an item, in place of any other of its name."""
        self._items[name] = key, value

    def __reduce__(self) -> tuple[type["Cache"], tuple[()]]:
        return Cache, ()
