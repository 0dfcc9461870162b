"""Messages name Python's arguments, in backticks. The command prints its own flags in their place."""

from __future__ import annotations

import argparse
import re
from contextvars import ContextVar

running_command: ContextVar[argparse.ArgumentParser | None] = ContextVar("running_command", default=None)
UNIT_FLAGS = {"length": "length_unit", "mass": "mass_unit", "hubble": "hubble", "scale_factor": "scale_factor"}
_ARGUMENT = r"`(?P<name>\w+)(?:=(?P<value>[^`]*))?`"
_OF_UNITS = rf"`[^`]*(?:Units|overridden)\((?P<unit>{'|'.join(UNIT_FLAGS)})=[^`]*`"
_SUBJECT = r"^(?P<subject>\w+)(?= must )"  # as the checks in errors.py put it
_MENTION = f"{_ARGUMENT}|{_OF_UNITS}|{_SUBJECT}"


def _flag_for(name: str, value: str | None, command: argparse.ArgumentParser) -> str | None:
    """None if the command has no such flag."""
    usage = command.format_usage()
    flags = re.findall(r"(?<![\w-])--?[a-z][\w-]*", usage)
    flag = f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}"
    if value in ("True", "False") and f"{flag} yes|no" in usage:
        return f"{flag} yes" if value == "True" else f"{flag} no"
    if value == "False":
        flag = f"--no{flag[1:]}"
    if flag not in flags:
        return None
    if value in (None, "", "...", "True", "False"):
        return flag
    word = re.sub(r"""["']""", "", value).strip("[]").replace(", ", ",")
    return f'{flag} "{word}"' if re.search(r"[ (*]", word) else f"{flag} {word}"


def with_flags(message: object) -> str:
    """`footer=0` becomes --footer 0, and `periodic=False` --no-periodic."""
    command = running_command.get()
    if command is None:
        return str(message)

    def spelled(mention: re.Match[str]) -> str:
        name = mention["name"] or mention["subject"] or UNIT_FLAGS[mention["unit"]]
        return _flag_for(name, mention["value"], command) or mention[0]

    return re.sub(_MENTION, spelled, str(message))
