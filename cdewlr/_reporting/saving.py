"""Saving, pickling and copying, for any kind of results."""

from __future__ import annotations

import copy
from typing import Any, ClassVar

from cdewlr._reporting import storage


class Saveable:
    """A subclass names its ``_kind`` and converts itself to and from a dict of records."""

    _kind: ClassVar[str]

    def _content(self, with_data: bool) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Any:
        raise NotImplementedError

    def save(self, fname: storage.Target, remove_data: bool = False) -> None:
        """Write the results to a path, atomically, or to a binary file.

        Parameters
        ----------
        fname : path or file
        remove_data : bool
            Leave the training rows out of the file. This object keeps them.
        """
        storage.write(storage.dumps(self._kind, self._content(not remove_data)), fname)

    @classmethod
    def load(cls, fname: storage.Target) -> Any:
        """Read saved results. Formulas are code, so load only files that you trust."""
        return cls._from_bytes(storage.read(fname))

    @classmethod
    def _from_bytes(cls, data: bytes) -> Any:
        kind, content = storage.loads(data)
        kinds = {subclass._kind: subclass for subclass in Saveable.__subclasses__()}
        return kinds[kind]._from_content(content)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_bytes, (storage.dumps(self._kind, self._content(True)),)

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: Any) -> Any:
        """The records inside are never changed, so a copy can share them."""
        twin = copy.copy(self)
        twin.model = copy.copy(twin.model)  # type: ignore[attr-defined]
        return twin
