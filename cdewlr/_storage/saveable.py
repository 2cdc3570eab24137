"""Saving, pickling and copying, for any kind of results."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, ClassVar

from cdewlr._storage import archive
from cdewlr.exceptions import StorageError

_LOADERS: dict[str, Callable[..., Saveable]] = {}


class Saveable:
    """A subclass names its ``_kind`` and gives its content as a dict of records.

    Results hold their model, so the way back is registered beside the model, by ``loads_kind``.
    """

    _kind: ClassVar[str]

    def _content(self, with_data: bool) -> dict[str, Any]:
        raise NotImplementedError

    def save(self, fname: archive.PathOrFile, remove_data: bool = False) -> None:
        """Write the results to a path, atomically, or to a binary file.

        Parameters
        ----------
        fname : path or file
        remove_data : bool
            Leave the training rows out of the file. This object keeps them.
        """
        archive.write(archive.dumps(self._kind, self._content(not remove_data)), fname)

    @classmethod
    def load(cls, fname: archive.PathOrFile) -> Any:
        """Read saved results. Formulas are code, so load only files that you trust."""
        return cls._from_bytes(archive.read(fname))

    @classmethod
    def _from_bytes(cls, data: bytes) -> Any:
        kind, content = archive.loads(data)
        try:
            return _LOADERS[kind](**content)
        except (AttributeError, LookupError, TypeError) as error:
            raise StorageError(
                f"The file holds results that this cdewlr does not know ({error!r}). It was "
                "edited, or saved by a newer cdewlr: upgrade, or save the fit again."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_bytes, (archive.dumps(self._kind, self._content(True)),)

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: Any) -> Any:
        """The records inside are never changed, so a copy can share them."""
        twin = copy.copy(self)
        twin.model = copy.copy(twin.model)  # type: ignore[attr-defined]
        return twin


def loads_kind(results: type[Saveable]) -> Callable[[Callable[..., Saveable]], None]:
    """Register the function that rebuilds these results from the entries of their content."""
    return lambda loader: _LOADERS.update({results._kind: loader})
