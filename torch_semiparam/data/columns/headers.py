"""Finding the column that a name means."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cached_property

from torch_semiparam.data.columns.types import unknown_column
from torch_semiparam.errors import DataError, listing

_TOP_LEVEL = re.compile(r"^\('(.*?)'(?:, '')+\)$")


class Headers:
    """A table's ``columns``, and the named ``levels`` of its index, which serve as columns too.

    A name that matches none exactly may match one in another letter case, one with spaces around
    it, or the ``('name', '')`` of a MultiIndex. ``elsewhere`` says where else a column might be.
    """

    def __init__(
        self, columns: Iterable[str], levels: Iterable[str] = (), elsewhere: str = ""
    ) -> None:
        self.columns, self._elsewhere = list(columns), elsewhere
        self.exact = set(self.columns)
        self.levels = [level for level in levels if level not in self.exact]
        self.exact.update(self.levels)

    @classmethod
    def of(cls, columns: Headers | Iterable[str]) -> Headers:
        return columns if isinstance(columns, Headers) else cls(columns)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self.find(name) is not None

    def find(self, name: str) -> str | None:
        if name in self.exact:
            return name
        matches = self._folded.get(name.casefold(), [])
        return matches[0] if len(matches) == 1 else None

    def require(self, name: str) -> str:
        if (header := self.find(name)) is not None:
            return header
        if matches := self._folded.get(name.casefold()):
            raise DataError(
                f"the data has no column {name!r}, and several that differ from it only in "
                f"letter case: {listing(matches)}; write the one that you mean"
            )
        raise DataError(f"{unknown_column(name, self.columns + self.levels)}{self._elsewhere}")

    def require_one_spelling(self, names: Iterable[str]) -> None:
        """Raise `DataError` if the formula spells one column in two ways."""
        spelt: dict[str, str] = {}
        for name in names:
            if (first := spelt.setdefault(self.require(name), name)) != name:
                raise DataError(
                    f"the formula writes the column {self.find(name)!r} both as {first!r} and as "
                    f"{name!r}; write it one way"
                )

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        folded: dict[str, list[str]] = {}
        for header in dict.fromkeys(self.columns + self.levels):
            for key in {header, _TOP_LEVEL.sub(r"\1", header).strip()}:
                folded.setdefault(key.casefold(), []).append(header)
        return folded
