"""Showing a derived result as an equation, in the form that a person would write. Part of the notebooks."""

from __future__ import annotations

from typing import Any

import sympy as sp
from IPython.display import display


class _Commutator(sp.Function):
    """A commutator that sympy prints as [a, b] and does not expand."""

    is_commutative = False

    def _latex(self, printer: Any) -> str:
        return "[" + ", ".join(map(printer.doprint, self.args)) + "]"

    def _sympystr(self, printer: Any) -> str:
        return self._latex(printer)


def commutator(a: Any, b: Any) -> Any:
    """The commutator [a, b], kept as it is written."""
    return _Commutator(a, b)


def _factor_text(factor: Any, *, latex: bool, alone: bool) -> str:
    """One factor as LaTeX or plain text. A sum is put in brackets, unless it is the only factor."""
    printer = sp.latex if latex else sp.sstr
    terms = factor if isinstance(factor, list) else [factor]
    text = " + ".join(printer(term) for term in terms).replace("+ -", "- ")
    if alone:
        return text
    is_sum = len(terms) > 1 or terms[0].is_Add
    if not is_sum:
        return text
    return rf"\left[{text}\right]" if latex else f"[{text}]"


def _product_text(factors: tuple[Any, ...], *, latex: bool) -> str:
    return " ".join(_factor_text(factor, latex=latex, alone=len(factors) == 1) for factor in factors)


def _is_zero(expression: Any) -> bool:
    """Whether sympy can prove it zero. Expanding is quick, so that is tried before simplifying."""
    if sp.expand(expression) == 0:
        return True
    in_exponentials = expression.rewrite((sp.cosh, sp.sinh), sp.exp)
    return sp.simplify(in_exponentials) == 0


def show(name: str, derived: Any, *factors: Any, where: dict[Any, Any] | None = None) -> None:
    """Display `name` = the product of the factors, once sympy has proved that product equal to `derived`.

    A factor may be a list, which stands for the sum of its terms, shown in that order. `where` maps each abbreviation
    in the factors to what it stands for.
    """
    expressions = [sp.Add(*factor) if isinstance(factor, list) else factor for factor in factors]
    product = sp.Mul(*expressions)
    unabbreviated = product.subs(where or {})
    written_out = unabbreviated.replace(_Commutator, lambda a, b: a * b - b * a)
    if not _is_zero(derived - written_out):
        raise AssertionError(f"{name} is {derived}, which is not {product}")
    latex = _product_text(factors, latex=True)
    plain = _product_text(factors, latex=False)
    display({"text/latex": rf"$\displaystyle {name} = {latex}$", "text/plain": f"{name} = {plain}"}, raw=True)
