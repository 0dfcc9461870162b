"""Reads the files of one command with one set of options."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from hpcparticles.errors import InapplicableOption, InputError

Read = TypeVar("Read")
_LAYOUT = ("columns", "header", "footer")  # these describe one table, and another may be laid out otherwise


class SharedOptions:
    """Each option goes to every file that it applies to. One that applies to none is refused."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = {name: value for name, value in options.items() if value is not None}
        self._used: set[str] = set()
        self._refusals: dict[str, InputError] = {}

    def _with_applicable(self, reader: Callable[..., Read], options: dict[str, Any]) -> Read:
        while True:
            try:
                found = reader(**options)
            except InapplicableOption as refusal:
                self._refusals.setdefault(refusal.option, refusal)
                options = {name: value for name, value in options.items() if name != refusal.option}
            else:
                self._used.update(options)
                return found

    def read(self, reader: Callable[..., Read]) -> Read:
        """After a table that has used the options of layout, a file needs them only if it is ambiguous without.

        Columns that are chosen by name are still taken from any table that has those names.
        """
        everything = self._options
        without_layout = {name: value for name, value in everything.items() if name not in self._used & {*_LAYOUT}}
        if without_layout == everything:
            return self._with_applicable(reader, everything)
        is_by_name = not str(everything.get("columns", "1")).replace(",", "").replace(" ", "").isdecimal()
        attempts = [everything, without_layout] if is_by_name else [without_layout, everything]
        try:
            return self._with_applicable(reader, attempts[0])
        except InputError:
            return self._with_applicable(reader, attempts[1])

    def require_all_used(self) -> None:
        for name in self._options.keys() - self._used:
            raise self._refusals[name]
