"""Writes reference.md from the docstrings of the public names, and the list of those names for type checkers."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path

import hpcparticles as hp

PAGE = Path(__file__).with_name("reference.md")
STUB = PAGE.parent.parent / "hpcparticles" / "__init__.pyi"
HEAD = """# Reference

Every public name of `hpcparticles`. `python docs/make_reference.py` writes this page from the docstrings.

"""


def call(name: str, function: Callable[..., object]) -> str:
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    plain = [each.replace(annotation=each.empty) for each in parameters]
    return name + str(inspect.Signature(plain)).replace("<class 'numpy.float64'>", "np.float64")


def describe(name: str) -> Iterator[str]:
    item = getattr(hp, name)
    yield f"### {name}"
    if dataclasses.is_dataclass(item) or hasattr(item, "_fields"):
        fields = [each for each in inspect.get_annotations(item) if not each.startswith("_") and each != "kind"]
        yield "Attributes: " + ", ".join(f"`{each}`" for each in fields) + "."
    elif not (inspect.isclass(item) and issubclass(item, Exception)):
        yield f"`{call(name, item)}`"
    yield inspect.cleandoc(item.__doc__)
    for method, function in vars(item).items() if inspect.isclass(item) else ():
        if inspect.isfunction(function) and function.__doc__ and (method == "__call__" or method[0] != "_"):
            text = " ".join(function.__doc__.split())
            yield f"- `{call('plan' if method == '__call__' else '.' + method, function)}`: {text}"


def page() -> str:
    names = sorted((name for name in hp.__all__ if name != "__version__"), key=str.lower)
    parts = [inspect.cleandoc(hp.__doc__).split("\n\n", 1)[1]]
    for title, is_kind in (("Functions", inspect.isfunction), ("Classes", inspect.isclass)):
        parts += [f"## {title}", *(part for name in names if is_kind(getattr(hp, name)) for part in describe(name))]
    return HEAD + "\n\n".join(parts) + "\n"


def stub() -> str:
    names = sorted(hp._MODULES.items(), key=lambda pair: pair[::-1])
    lines = [f"from hpcparticles.{module} import {name} as {name}\n" for name, module in names]
    return "# docs/make_reference.py writes this file.\n# isort: skip_file\n" + "".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
    STUB.write_text(stub(), encoding="utf-8")
