"""Showing a derived result as an equation, in the form that a person would write. Part of the notebooks."""

from __future__ import annotations

from typing import Any

import sympy as sp
from IPython.display import display


class _Commutator(sp.Function):
    is_commutative = False

    def _latex(self, printer: Any) -> str:
        return "[" + ", ".join(map(printer.doprint, self.args)) + "]"

    def _sympystr(self, printer: Any) -> str:
        return self._latex(printer)


def commutator(a: Any, b: Any) -> Any:
    """[a, b], kept as it is written."""
    return _Commutator(a, b)


def _written(factor: Any, printer: Any, alone: bool) -> str:
    terms = factor if isinstance(factor, list) else [factor]
    text = " + ".join(map(printer, terms)).replace("+ -", "- ")
    if alone or not (len(terms) > 1 or factor.is_Add):
        return text
    return rf"\left[{text}\right]" if printer is sp.latex else f"[{text}]"


def show(name: str, derived: Any, *factors: Any, where: dict[Any, Any] | None = None) -> None:
    """Display `name` = the product of the factors, once sympy has proved it equal to `derived`.

    A factor may be a list, which is a sum in that order. `where` spells out the factors' abbreviations.
    """
    product = sp.Mul(*(sp.Add(*factor) if isinstance(factor, list) else factor for factor in factors))
    spelt_out = product.subs(where or {}).replace(_Commutator, lambda a, b: a * b - b * a)
    difference = derived - spelt_out
    if sp.expand(difference) != 0 and sp.simplify(difference.rewrite((sp.cosh, sp.sinh), sp.exp)) != 0:
        raise AssertionError(f"{name} is {derived}, which is not {product}")
    latex, plain = (
        r" ".join(_written(f, printer, len(factors) == 1) for f in factors) for printer in (sp.latex, sp.sstr)
    )
    display({"text/latex": rf"$\displaystyle {name} = {latex}$", "text/plain": f"{name} = {plain}"}, raw=True)
