"""Expressions of the particles' fields, such as "Density**2". simpleeval walks them; nothing is run as code."""

from __future__ import annotations

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcparticles.data.unit_names import Unit, unit_named
from hpcparticles.errors import InputError

# With the number of its arguments. NumPy would write into a further one.
_FUNCTIONS = dict.fromkeys(("abs", "sqrt", "exp", "log", "log10", "sin", "cos"), 1) | {
    "minimum": 2,
    "maximum": 2,
    "where": 3,
}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_NODES = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Name, ast.Constant, ast.Load, *_ARITHMETIC, *_COMPARISONS)
_COLUMN, _AS_NAME = re.compile(r"(?<=\w):(?=\d)"), "__column"  # "Metallicity:1" is one name
_LONGEST = 500  # letters, which also bounds the depth of the tree


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return _FUNCTIONS.get(getattr(node.func, "id", "")) == len(node.args)
    if isinstance(node, ast.Compare):
        return len(node.ops) == 1
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    return isinstance(node, _NODES)


class Expression:
    def __init__(self, text: str, tree: ast.expr) -> None:
        self.text, self._tree = text, tree
        nodes = list(ast.walk(tree))
        if not all(map(_is_allowed, nodes)):
            raise InputError(
                f"{text!r} is neither a field nor an expression that can be read; that may have fields, numbers, "
                f"+ - * / **, single comparisons and {', '.join(_FUNCTIONS)}"
            )
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        names = (node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called)
        self.fields = [name.replace(_AS_NAME, ":") for name in dict.fromkeys(names)]

    def _walk(self, values: Mapping[str, Any], compare: Callable[..., Any]) -> Any:  # noqa: ANN401
        import simpleeval

        operators = _ARITHMETIC | {node: functools.partial(compare, test) for node, test in _COMPARISONS.items()}
        functions = {name: getattr(np, name) for name in _FUNCTIONS}
        names = {name.replace(":", _AS_NAME): each for name, each in values.items()}
        walker = simpleeval.SimpleEval(operators, functions, names)
        walker.nodes[ast.Constant] = lambda node: np.float64(node.value)  # whole numbers would grow without bound
        return walker.eval(self.text, self._tree)

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """A comparison gives 1 or 0."""
        with np.errstate(all="ignore"):
            values = self._walk(columns, lambda test, left, right: np.where(test(left, right), 1.0, 0.0))
        if not np.isfinite(values).all():
            raise InputError(f"{self.text!r} is NaN or infinite for some particles; where() can give those a value")
        return values

    def unit(self, units: Mapping[str, Unit | None]) -> Unit | None:
        """None if it has none, or none that follows from its fields'. A field with no unit is a plain number."""
        if not any(units.values()) or any(
            unit and (unit.is_logarithmic or unit.astropy is None) for unit in units.values()
        ):
            return None
        from astropy.units import Quantity, def_unit

        hubble, scale_factor = def_unit("little_h"), def_unit("scale_factor")
        ones = {
            name: Quantity(1.0, unit and unit.astropy * hubble**unit.h_power * scale_factor**unit.a_power)  # type: ignore[operator]
            for name, unit in units.items()
        }
        try:
            with np.errstate(all="ignore"):
                found = Quantity(self._walk(ones, lambda *_: 1.0)).unit
        except (TypeError, ValueError):  # as for the logarithm of a temperature
            return None
        powers = dict(zip(found.bases, found.powers))
        h_power, a_power = powers.get(hubble, 0), powers.get(scale_factor, 0)
        base = (found / hubble**h_power / scale_factor**a_power).to_string()
        return unit_named(base)._replace(h_power=float(h_power), a_power=float(a_power)) if base else None


@functools.lru_cache(64)
def expression_in(text: str) -> Expression | None:
    """None if the text can only be the name of a field."""
    if text.isidentifier() or len(text) > _LONGEST:
        return None
    try:
        tree = ast.parse(_COLUMN.sub(_AS_NAME, text.strip()), mode="eval").body
    except (SyntaxError, ValueError):
        return None
    return None if isinstance(tree, ast.Name | ast.Attribute | ast.Subscript) else Expression(text, tree)
