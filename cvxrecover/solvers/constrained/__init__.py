"""The min-max problem with constraints, a penalty or a bound on the gain.

There are two ways in: `solve` for the options of `solve_minimax`, and `program` for a user's own
CVXPY problem. Both build on the variables of `model`. `coordinates` and `cone.scaling`
make the result independent of the units, and `violations` checks it.
"""
