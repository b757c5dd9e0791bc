"""Polynomials and constraints from text and from SymPy. Text is parsed, never evaluated."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

from g2apm.core.errors import ExpressionError, InputError, SizeError
from g2apm.core.expressions import Constraint, Expression, Symbol

#: Longest text that is parsed.
MAX_TEXT = 100_000

_PRODUCTS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: lambda base, power: base ** (power.constant if power.degree == 0 else power),
}
_COMPARISONS: dict[object, Callable[[Any, Any], Any]] = {
    **dict.fromkeys((ast.GtE, ">="), operator.ge),
    **dict.fromkeys((ast.LtE, "<="), operator.le),
    **dict.fromkeys((ast.Eq, "=="), operator.eq),
}

Scope = Mapping[str, Symbol]


def is_sympy(value: object) -> bool:
    return any(kind.__module__ == "sympy.core.basic" for kind in type(value).__mro__)


def parse(source: Any, scope: Scope) -> Any:
    """The polynomial or constraint that a string or a SymPy object describes."""
    if is_sympy(source):
        return _from_sympy(source, scope)
    if len(source) > MAX_TEXT:
        raise SizeError(f"A text of {len(source):,} characters is past {MAX_TEXT:,}. Use operators instead.")
    try:
        tree = ast.parse(source.replace("^", "**").strip(), mode="eval").body
        if not isinstance(tree, ast.Compare):
            return _from_tree(tree, scope)
        if len(tree.ops) > 1:
            raise ExpressionError(
                f"{source!r:.80} is a chained comparison. Write it as two constraints: ['x >= 0', 'x <= 1']."
            )
        left, right = (_from_tree(side, scope) for side in (tree.left, tree.comparators[0]))
        return _compare(type(tree.ops[0]), left, right, source)
    except (RecursionError, MemoryError) as error:
        raise SizeError(f"{source!r:.60} has too many terms or brackets. Use operators instead.") from error
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError) as error:
        raise ExpressionError(
            f"Cannot read {source!r:.80}: {getattr(error, 'msg', error)}. "
            "Write products with *, powers with ** or ^, and equalities with ==."
        ) from error


def _compare(kind: object, left: Expression, right: Expression, source: object) -> Constraint:
    if kind not in _COMPARISONS:
        raise ExpressionError(f"The comparison in {str(source)!r:.80} is not supported. Use >=, <= or ==.")
    constraint: Constraint = _COMPARISONS[kind](left, right)
    return constraint


def _named(name: str, scope: Scope) -> Expression:
    if name not in scope:
        raise InputError(
            f"The variable {name!r:.60} was never declared. Declare it, as in x=['a', 'b'], "
            f"or use one of {list(scope)[:8]}."
        )
    return Expression.of(scope[name])


def _from_tree(node: ast.expr, scope: Scope) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return Expression.of(number)
        case ast.Name(id=name):
            return _named(name, scope)
        case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int() as index)):
            return _named(f"{name}[{index}]", scope)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return _signed(node.op, node.operand, scope)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            terms = []
            while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                terms.append(_signed(node.op, node.right, scope))
                node = node.left
            return Expression.total([_from_tree(node, scope), *reversed(terms)])
        case ast.BinOp(op=kind) if type(kind) in _PRODUCTS:
            return _PRODUCTS[type(kind)](_from_tree(node.left, scope), _from_tree(node.right, scope))
    raise ExpressionError(
        f"{ast.unparse(node)!r:.80} is not a polynomial. Use variables, numbers, +, -, *, / and whole powers."
    )


def _signed(sign: ast.AST, node: ast.expr, scope: Scope) -> Any:
    value = _from_tree(node, scope)
    return -value if isinstance(sign, ast.Sub | ast.USub) else value


def _from_sympy(source: Any, scope: Scope) -> Any:
    if getattr(source, "is_Poly", False):
        source = source.as_expr()
    if source.is_Relational:
        return _compare(source.rel_op, _from_sympy(source.lhs, scope), _from_sympy(source.rhs, scope), source)
    if source.is_Symbol:
        return _named(source.name, scope)
    if source.is_number and source.is_real:
        return Expression.of(float(source))
    if source.is_Add:
        return Expression.total(_from_sympy(term, scope) for term in source.args)
    if source.is_Mul or source.is_Pow:
        result, *others = (_from_sympy(part, scope) for part in source.args)
        for other in others:
            result = _PRODUCTS[ast.Mult if source.is_Mul else ast.Pow](result, other)
        return result
    raise ExpressionError(
        f"{str(source)!r:.80} is not a polynomial. Use variables, numbers, +, -, *, / and whole powers."
    )
