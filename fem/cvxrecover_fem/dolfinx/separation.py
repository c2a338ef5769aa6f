"""Write a UFL form as Σ θ(y)·(a form without parameters), where that is possible."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives

from cvxrecover.parametric.formulas import OPERATIONS, Formula
from cvxrecover_fem.dolfinx.parameters import Parameter
from cvxrecover_fem.terms import CONSTANT, Parts, collect, times

T = TypeVar("T")
# A node of a UFL expression. Its class `Expr` declares few of the members that nodes have.
Node: TypeAlias = Any

_LINEAR_IN_FIRST_OPERAND = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Conj,
    classes.Real,
)


@dataclass(frozen=True, eq=False)
class SeparatedForm:
    """The integrals of a form on `mesh`, each with the parts of its integrand."""

    mesh: Mesh
    integrals: list[tuple[ufl.Integral, Parts[Node]]]

    def assembled(self, assemble: Callable[[fem.Form], T]) -> Parts[T]:
        """The matrix or vector of each formula, by a function that assembles a compiled form."""
        formulas = []
        for _, parts in self.integrals:
            formulas += [formula for formula in parts if formula not in formulas]
        if not formulas:
            return {}

        # Each part is multiplied by a switch, 0 or 1. So one form is compiled, and not one for
        # each formula.
        switches = cast(Node, fem.Constant(self.mesh, np.zeros(len(formulas))))
        switched_integrals = [
            integral.reconstruct(switches[formulas.index(formula)] * part)
            for integral, parts in self.integrals
            for formula, part in parts.items()
        ]
        compiled = fem.form(ufl.Form(switched_integrals))

        assembled = {}
        for formula, only_this_one in zip(formulas, np.eye(len(formulas)), strict=True):
            switches.value = only_this_one
            assembled[formula] = assemble(compiled)
        return assembled


def separate(form: ufl.Form, mesh: Mesh, parameters: Sequence[Parameter]) -> SeparatedForm | None:
    """`form` in parts that are free of `parameters`, or None if it is no sum of such parts."""
    splitter = _Splitter(parameters)
    # This also rewrites inner products and the like in index notation, which has few operations.
    integrals = expand_derivatives(form).integrals()
    try:
        in_parts = [(integral, splitter.parts(integral.integrand())) for integral in integrals]
    except _NotSeparable:
        return None
    return SeparatedForm(mesh, in_parts)


class _NotSeparable(Exception):
    """A parameter and a function of position meet inside a nonlinear function."""


class _Splitter:
    """Splits UFL expressions in index notation into their parts, by formula."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._numbers = {parameter: number for number, parameter in enumerate(parameters)}
        # An expression may use one node many times. Each is worked out only once.
        self.has_parameter = cache(self._has_parameter)
        self.formula = cache(self._formula)
        self.parts = cache(self._parts)

    def _has_parameter(self, node: Node) -> bool:
        if node in self._numbers:
            return True
        return any(self.has_parameter(operand) for operand in node.ufl_operands)

    def _formula(self, node: Node) -> Formula | None:
        """`node` as a formula, or None unless it is a scalar made of numbers and parameters."""
        if node in self._numbers:
            return ("y", self._numbers[node])
        if node.ufl_shape or node.ufl_free_indices:
            return None
        if isinstance(node, classes.RealValue | classes.Zero | fem.Constant):
            return float(node)
        if isinstance(node, classes.Variable):
            return self.formula(node.ufl_operands[0])
        operation = node._ufl_handler_name_
        if operation not in OPERATIONS:
            return None
        operands = [self.formula(operand) for operand in node.ufl_operands]
        return None if None in operands else (operation, *operands)

    def _parts(self, node: Node) -> Parts[Node]:
        """Expressions without parameters, such that `node` = Σ θ(y)·parts[θ]."""
        if not self.has_parameter(node):
            return {} if isinstance(node, classes.Zero) else {CONSTANT: node}
        formula = self.formula(node)
        if formula is not None:
            return {formula: ufl.as_ufl(1.0)}

        first, *others = node.ufl_operands
        rebuild = node._ufl_expr_reconstruct_  # the same operation on other operands
        if isinstance(node, classes.Variable):
            return self.parts(first)
        if isinstance(node, _LINEAR_IN_FIRST_OPERAND):
            return {theta: rebuild(part, *others) for theta, part in self.parts(first).items()}
        if isinstance(node, classes.Sum | classes.ListTensor):
            aligned = self._aligned_parts([first, *others])
            return {theta: rebuild(*operands) for theta, operands in aligned.items()}
        if isinstance(node, classes.Conditional) and not self.has_parameter(first):
            aligned = self._aligned_parts(others)
            return {theta: rebuild(first, *branches) for theta, branches in aligned.items()}
        if isinstance(node, classes.Product):
            return self._product_parts(node)
        if isinstance(node, classes.Division):
            return self._quotient_parts(node)
        raise _NotSeparable

    def _aligned_parts(self, operands: Sequence[Node]) -> dict[Formula, list[Node]]:
        """For each formula, its part of every operand: zero where an operand has none."""
        by_operand = [self.parts(operand) for operand in operands]
        zeros = [_zero_like(operand) for operand in operands]
        formulas = [theta for parts in by_operand for theta in parts]
        return {
            theta: [parts.get(theta, zero) for parts, zero in zip(by_operand, zeros, strict=True)]
            for theta in formulas
        }

    def _product_parts(self, node: Node) -> Parts[Node]:
        """(Σ θ·a_θ)·(Σ φ·b_φ) = Σ θφ·(a_θ·b_φ)."""
        left, right = node.ufl_operands
        return collect(
            (times(theta, phi), node._ufl_expr_reconstruct_(left_part, right_part))
            for theta, left_part in self.parts(left).items()
            for phi, right_part in self.parts(right).items()
        )

    def _quotient_parts(self, node: Node) -> Parts[Node]:
        """(Σ θ·a_θ) / (φ·b) = Σ (θ/φ)·(a_θ/b). A denominator of several parts does not split."""
        numerator, denominator = node.ufl_operands
        denominator_parts = self.parts(denominator)
        if len(denominator_parts) != 1:
            raise _NotSeparable
        phi, divisor = next(iter(denominator_parts.items()))
        parts = {}
        for theta, part in self.parts(numerator).items():
            formula = theta if phi == CONSTANT else ("division", theta, phi)
            parts[formula] = node._ufl_expr_reconstruct_(part, divisor)
        return parts


def _zero_like(node: Node) -> Node:
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
