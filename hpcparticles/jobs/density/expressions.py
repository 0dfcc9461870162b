"""Expressions of the particles' fields, such as "Density**2". simpleeval walks them; nothing is run as code."""

from __future__ import annotations

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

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


def _one_if(test: Callable[..., Any], left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.where(test(left, right), 1.0, 0.0)


class Expression:
    def __init__(self, text: str, tree: ast.expr) -> None:
        self.text, self.tree = text, tree
        nodes = list(ast.walk(tree))
        if not all(map(_is_allowed, nodes)):
            raise InputError(
                f"{text!r} is neither a field nor an expression that can be read; that may have fields, numbers, "
                f"+ - * / **, single comparisons and {', '.join(_FUNCTIONS)}"
            )
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        self._names = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
        self.fields = list(dict.fromkeys(map(self.field_at, self._names)))
        self.parts = {node: f"part {number}" for number, node in enumerate(nodes)}

    @staticmethod
    def field_at(node: ast.Name) -> str:
        return node.id.replace(_AS_NAME, ":")

    def has_fields(self, part: ast.expr) -> bool:
        return any(node in self._names for node in ast.walk(part))

    def _walk(self, part: ast.expr, columns: Mapping[str, np.ndarray], factors: Mapping[ast.AST, np.ndarray]) -> Any:  # noqa: ANN401
        import simpleeval

        def scaled(handler: Callable[[ast.AST], Any], node: ast.AST) -> Any:  # noqa: ANN401
            return handler(node) * factors[node] if node in factors else handler(node)

        operators = _ARITHMETIC | {node: functools.partial(_one_if, test) for node, test in _COMPARISONS.items()}
        functions = {name: getattr(np, name) for name in _FUNCTIONS}
        names = {name.replace(":", _AS_NAME): each for name, each in columns.items()}
        walker = simpleeval.SimpleEval(operators, functions, names)
        walker.nodes[ast.Constant] = lambda node: np.float64(node.value)  # whole numbers would grow without bound
        for kind in {type(node) for node in factors}:
            walker.nodes[kind] = functools.partial(scaled, walker.nodes[kind])
        with np.errstate(all="ignore"):
            return walker.eval(self.text, part)

    def value_of(self, part: ast.expr) -> float:
        """Of one that has no fields."""
        return float(self._walk(part, {}, {}))

    def evaluate(self, columns: Mapping[str, np.ndarray], factors: Mapping[ast.AST, np.ndarray]) -> np.ndarray:
        """`factors` convert the units of some of its parts."""
        values = self._walk(self.tree, columns, factors)
        if not np.isfinite(values).all():
            raise InputError(f"{self.text!r} is NaN or infinite for some particles; where() can give those a value")
        return values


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
