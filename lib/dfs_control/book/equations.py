"""Showing a derived result as an equation, in the form that a person would write. Part of the notebooks."""

from collections.abc import Callable
from typing import Any

import sympy as sp
from IPython.display import display


class commutator(sp.Function):
    """``commutator(a, b)`` is [a, b], which sympy keeps as it is written."""

    is_commutative = False

    def _latex(self, printer: Any) -> str:
        return "[{}, {}]".format(*map(printer.doprint, self.args))

    _sympystr = _latex


def _product_text(sums: list[list[Any]], printer: Callable[[Any], str], brackets: str) -> str:
    """The product of these sums of terms, with each sum put into the format `brackets` unless it stands alone."""
    texts = []
    for terms in sums:
        text = " + ".join(map(printer, terms)).replace("+ -", "- ")
        is_sum = len(terms) > 1 or terms[0].is_Add
        texts.append(brackets.format(text) if is_sum and len(sums) > 1 else text)
    return " ".join(texts)


def show(name: str, derived: Any, *factors: Any, where: dict[Any, Any] | None = None) -> None:
    """Display `name` = the product of the factors, once sympy has proved that product equal to `derived`.

    A factor may be a list, which stands for the sum of its terms, shown in that order. `where` maps each abbreviation
    in the factors to what it stands for.
    """
    sums = [factor if isinstance(factor, list) else [factor] for factor in factors]
    product = sp.Mul(*map(sum, sums))
    difference = derived - product.subs(where or {}).replace(commutator, lambda a, b: a * b - b * a)
    # Expanding is quick, so that is tried before simplifying.
    if sp.expand(difference) != 0 and sp.simplify(difference.rewrite((sp.cosh, sp.sinh), sp.exp)) != 0:
        raise AssertionError(f"{name} is {derived}, which is not {product}")
    latex = _product_text(sums, sp.latex, r"\left[{}\right]")
    plain = _product_text(sums, str, "[{}]")
    display({"text/latex": rf"$\displaystyle {name} = {latex}$", "text/plain": f"{name} = {plain}"}, raw=True)
