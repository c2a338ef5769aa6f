"""The min-max problem on plain arrays, one solver a file.

The problem is `min_X max_j |u_j - a_j X|`, in the Euclidean norm. All modules use these symbols:

    J, m, N   the numbers of snapshots, readings and target values
    a_j       row j of the `design` A: a 1, and the whitened readings of snapshot j
    u_j       row j of the `targets`: what least squares leaves unexplained
    X         the `correction` to the least-squares map
    e_j       the squared error `|u_j - a_j X|²`
    λ_j       the dual `weights`, which are non-negative with sum 1; Λ is their diagonal matrix

A row is active if its error is the largest at the optimum. Only active rows have weight there.

Start with `minimax.solve`. It preconditions (`problem`), chooses a solver (`choice`), and runs it
on a few rows at a time (`working_set`), until the two bounds meet (`certificate`). `step` says
what a solver must do. `robust` adds noise and model error, and `constrained` a user's constraints.
"""
