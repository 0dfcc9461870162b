"""The unit of an expression, and the factors that bring the terms of a sum or of a comparison to one unit."""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping
from fractions import Fraction

from astropy.units import UnitBase, def_unit, dimensionless_unscaled

from hpcparticles.data.conversion import convert
from hpcparticles.data.unit_names import Unit, unit_named
from hpcparticles.data.units import Units
from hpcparticles.jobs.density.expressions import Expression

_HUBBLE, _SCALE_FACTOR = def_unit("little_h"), def_unit("scale_factor")
_PLAIN = dimensionless_unscaled
_GREATEST_POWER = 12  # beyond it, the size of an astronomer's unit in another would overflow a double


def _with_powers(unit: Unit) -> UnitBase | None:
    if unit.is_logarithmic or unit.astropy is None:
        return None
    return unit.astropy * _HUBBLE**unit.h_power * _SCALE_FACTOR**unit.a_power


def _power_of(name: str, power: float) -> str:
    exponent = Fraction(power).limit_denominator()
    if exponent == 1:
        return name
    return f"{name}**{exponent}" if exponent.denominator == 1 else f"{name}**({exponent})"


def _named(unit: UnitBase) -> Unit:
    """As a product of powers, which stays clear when a map divides it by an area."""
    powers = dict(zip(unit.bases, unit.powers))
    h_power, a_power = float(powers.pop(_HUBBLE, 0)), float(powers.pop(_SCALE_FACTOR, 0))
    words = [] if unit.scale == 1 and powers else [f"{unit.scale:.10g}"]
    words += [_power_of(str(base), power) for base, power in powers.items()]
    return Unit(unit_named(" ".join(words)).base, h_power, a_power)


class ExpressionUnits:
    """`factors` are for those parts of the expression whose values must be converted. None is an unknown unit."""

    def __init__(self, expression: Expression, of_fields: Mapping[str, Unit | None], units: Units) -> None:
        self._expression, self._of_fields, self._units = expression, of_fields, units
        self.factors: dict[ast.AST, float] = {}
        found = self._of(expression.tree)
        self.unit = None
        if found is not None and found != _PLAIN:
            same = (unit for unit in of_fields.values() if unit and _with_powers(unit) == found)
            self.unit = next(same, None) or _named(found)

    def _convert(self, node: ast.AST, unit: UnitBase, target: UnitBase) -> None:
        factor = convert(1.0, _named(unit), _named(target), self._units, repr(self._expression.text))
        if factor != 1:
            self.factors[node] = factor

    def _shared(self, *nodes: ast.expr) -> UnitBase | None:
        """A bare number is in the unit of what it meets. Of two units, the one that is less comoving is kept."""
        found = {node: self._of(node) for node in nodes if self._expression.has_fields(node)}
        known = {node: unit for node, unit in found.items() if unit is not None}
        if len(known) < len(found):
            return None
        target = min(known.values(), key=lambda unit: abs(_named(unit).a_power), default=_PLAIN)
        if not all(_named(target).astropy.is_equivalent(_named(unit).astropy) for unit in known.values()):  # type: ignore[union-attr]
            return None
        for node, unit in known.items():
            self._convert(node, unit, target)
        return target

    def _product(self, node: ast.BinOp) -> UnitBase | None:
        left, right = self._of(node.left), self._of(node.right)
        if left is None or right is None:
            return None
        unit = left * right if isinstance(node.op, ast.Mult) else left / right
        if not _PLAIN.is_equivalent(_named(unit).astropy):
            return unit
        self._convert(node, unit, _PLAIN)
        return _PLAIN

    def _raised(self, node: ast.BinOp) -> UnitBase | None:
        base, _ = self._of(node.left), self._of(node.right)
        if base is None or base == _PLAIN:
            return base
        power = math.nan if self._expression.has_fields(node.right) else self._expression.value_of(node.right)
        return base**power if abs(power) <= _GREATEST_POWER else None

    def _of_call(self, name: str, arguments: list[ast.expr]) -> UnitBase | None:
        if name in ("minimum", "maximum"):
            return self._shared(*arguments)
        first = self._of(arguments[0])
        if name == "where":
            return self._shared(*arguments[1:])
        if first is None or first == _PLAIN or name == "abs":
            return first
        return first**0.5 if name == "sqrt" else None  # the logarithm of a temperature has no unit to tell

    def _of(self, node: ast.expr) -> UnitBase | None:
        match node:
            case ast.Name():
                unit = self._of_fields[self._expression.field_at(node)]
                return _with_powers(unit) if unit else _PLAIN
            case ast.UnaryOp():
                return self._of(node.operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._shared(node.left, node.right)
            case ast.BinOp(op=ast.Pow()):
                return self._raised(node)
            case ast.BinOp():
                return self._product(node)
            case ast.Call(func=ast.Name(id=name)):
                return self._of_call(name, node.args)
            case ast.Compare():
                self._shared(node.left, *node.comparators)
        return _PLAIN
