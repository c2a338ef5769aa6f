"""Parameters inside UFL forms, and forms split into fixed parts times formulas in them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as nodes
from ufl.algorithms import expand_derivatives

from cvxrecover._checks import real_array
from cvxrecover.errors import InputError
from cvxrecover.parametric.formulas import OPERATIONS, Formula
from cvxrecover_fem.terms import Parts, collect, times

_LINEAR_IN_FIRST_OPERAND = (
    nodes.Indexed,
    nodes.IndexSum,
    nodes.ComponentTensor,
    nodes.Restricted,
    nodes.Conj,
    nodes.Real,
)


class Parameter(fem.Constant):
    """A scalar `dolfinx.fem.Constant` that ranges from `low` to `high`.

    Use it anywhere in a form, or as the value of a Dirichlet condition.
    """

    def __init__(self, mesh: Any, name: str, low: float, high: float) -> None:
        ends = real_array([low, high], f"the range of parameter {name!r}")
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
            raise InputError(
                f"parameter {name!r}: the range {low} to {high} must be finite, with low < high; "
                "for a fixed value use dolfinx.fem.Constant"
            )
        super().__init__(mesh, ends.mean())
        self.name, self.low, self.high = str(name), float(ends[0]), float(ends[1])


class _Entangled(Exception):
    """A parameter and a function of position meet inside a nonlinear function."""


def separate(
    form: Any, mesh: Any, parameters: Sequence[Parameter]
) -> Callable[[Callable[[Any], Any]], Parts] | None:
    """Write `form` as Σ θ(y)·(a form without parameters), or return None if it is no such sum.

    The result takes a function that assembles a compiled form, and gives the parts by formula θ.
    """
    split = _splitter(parameters)
    try:
        integrals = [
            (each, split(each.integrand())) for each in expand_derivatives(form).integrals()
        ]
    except _Entangled:
        return None
    formulas = list(dict.fromkeys(formula for _, parts in integrals for formula in parts))

    def assembled(assemble: Callable[[Any], Any]) -> Parts:
        if not formulas:
            return {}
        # One form with a switch on each part is compiled once, however many parts there are.
        switches = cast(Any, fem.Constant(mesh, np.zeros(len(formulas))))
        switched = [
            integral.reconstruct(switches[formulas.index(formula)] * part)
            for integral, parts in integrals
            for formula, part in parts.items()
        ]
        compiled, parts = fem.form(ufl.Form(switched)), {}
        for formula, setting in zip(formulas, np.eye(len(formulas)), strict=True):
            switches.value = setting
            parts[formula] = assemble(compiled)
        return parts

    return assembled


def _splitter(parameters: Sequence[Parameter]) -> Callable[[Any], Parts]:
    """A function from a UFL expression in index notation to its parts, by formula."""
    places = {parameter: place for place, parameter in enumerate(parameters)}

    @cache
    def varies(node: Any) -> bool:
        return node in places or any(map(varies, node.ufl_operands))

    @cache
    def formula(node: Any) -> Formula | None:
        if node in places:
            return ("y", places[node])
        if node.ufl_shape or node.ufl_free_indices:
            return None
        if isinstance(node, nodes.RealValue | nodes.Zero | fem.Constant):
            return float(node)
        if isinstance(node, nodes.Variable):
            return formula(node.ufl_operands[0])
        if node._ufl_handler_name_ not in OPERATIONS:
            return None
        operands = [formula(operand) for operand in node.ufl_operands]
        return None if None in operands else (node._ufl_handler_name_, *operands)

    def side_by_side(operands: Sequence[Any]) -> dict[Formula, list[Any]]:
        splits = [split(operand) for operand in operands]
        zeros = [
            nodes.Zero(o.ufl_shape, o.ufl_free_indices, o.ufl_index_dimensions) for o in operands
        ]
        return {
            theta: [parts.get(theta, zero) for parts, zero in zip(splits, zeros, strict=True)]
            for some in splits
            for theta in some
        }

    @cache
    def split(node: Any) -> Parts:
        if not varies(node):
            return {} if isinstance(node, nodes.Zero) else {1.0: node}
        if (theta := formula(node)) is not None:
            return {theta: ufl.as_ufl(1.0)}
        first, *others = node.ufl_operands
        rebuild = node._ufl_expr_reconstruct_
        if isinstance(node, nodes.Variable):
            return split(first)
        if isinstance(node, _LINEAR_IN_FIRST_OPERAND):
            return {theta: rebuild(part, *others) for theta, part in split(first).items()}
        if isinstance(node, nodes.Sum | nodes.ListTensor):
            return {theta: rebuild(*row) for theta, row in side_by_side([first, *others]).items()}
        if isinstance(node, nodes.Conditional) and not varies(first):
            return {theta: rebuild(first, *row) for theta, row in side_by_side(others).items()}
        if isinstance(node, nodes.Product):
            return collect(
                (times(theta, phi), rebuild(left, right))
                for theta, left in split(first).items()
                for phi, right in split(others[0]).items()
            )
        if isinstance(node, nodes.Division) and len(split(others[0])) == 1:
            [(phi, below)] = split(others[0]).items()
            return {
                theta if phi == 1.0 else ("division", theta, phi): rebuild(above, below)
                for theta, above in split(first).items()
            }
        raise _Entangled

    return split
