"""The study's figures of errors and of the solvers' progress."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

import cvxrecover as cr
from cvxrecover._checks import Array
from cvxrecover.report.figures import new_figure
from cvxrecover_fem.paper.study import MANY_SENSORS, SolverRun, Study
from cvxrecover_fem.paper.trial import MAPS

# In inches.
_WIDTH = 9.0
_HEIGHT = 3.8
# The colour and the marker of each map.
_MAP_STYLES = {
    "minimum-norm": ("0.45", "v"),
    "one-space": ("C2", "^"),
    "mean-square": ("C0", "s"),
    "worst-case": ("C3", "o"),
    "searched": ("C4", "D"),
}
_SOLVER_COLOURS = {"primal-dual": "C0", "subgradient": "C1", "preconditioned": "C3"}
_SET_LINES: dict[str, Literal["-", "--"]] = {"test": "-", "training": "--"}
_H1 = "$H^1_0$"


def greedy(study: Study) -> Figure:
    """The basis set's distance from the greedy spaces."""
    figure, ax = new_figure(6, 3.6)
    cr.plot_decay(_column(study, "greedy", "error"), ax)
    size = study.numbers["basis_size"]
    error = study.numbers["truncation_error"]
    ax.set_title(f"Greedy basis; $ε_N$ = {error:.2e} at N = {size}, test set included")
    ax.set_ylabel(f"largest distance in {_H1}, basis set")
    return figure


def solvers(study: Study) -> Figure:
    """All iterative solvers and starts, for one number of sensors."""
    figure, ax = new_figure(_WIDTH, 4.2)
    m = study.sensor_counts[MANY_SENSORS]
    for run, solution in study.solutions.items():
        if run.m != m or run.solver not in _SOLVER_COLOURS:
            continue
        name = "preconditioned primal-dual" if run.solver == "preconditioned" else run.solver
        cr.plot_history(
            solution,
            ax,
            lower=False,
            label=f"{name},\nfrom {run.start}",
            color=_SOLVER_COLOURS[run.solver],
            linestyle="--" if run.start == "one-space" else "-",
        )
    ax.axhline(_optimum(study, m), linestyle=":", color="k", label="certified optimum")
    _set_error_axis(ax)
    ax.set_title(f"m = {m}, {_budget(study)}")
    figure.legend(loc="outside right center", frameon=False, labelspacing=0.9)
    return figure


def convergence(study: Study) -> Figure:
    """The primal-dual iteration for each number of sensors, without and with preconditioning."""
    figure, axes = new_figure(_WIDTH, _HEIGHT, 1, 2, sharey=True)
    panels = [
        ("primal-dual", "minimum-norm", "As printed, from minimum-norm"),
        ("preconditioned", "mean-square", "Preconditioned"),
    ]
    for ax, (solver, start, title) in zip(axes, panels, strict=True):
        for step, m in enumerate(study.sensor_counts):
            solution = study.solutions[SolverRun(m, solver, start)]
            colour = f"C{step}"
            cr.plot_history(solution, ax, lower=False, color=colour, label=f"m = {m}", marker="")
            ax.axhline(_optimum(study, m), linestyle=":", color=colour)
        ax.set_title(title)
        _set_error_axis(ax)
        ax.label_outer()
    figure.suptitle(f"Primal-dual, {_budget(study)}; dotted: the certified optimum")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False)
    return figure


def one_space(study: Study) -> Figure:
    """The error and the stability factor of one-space recovery, against the dimension."""
    figure, axes = new_figure(_WIDTH, _HEIGHT, 1, 2)
    labels = {"test": f"largest test error in {_H1}", "mu": "stability factor μ"}
    for ax, (key, label) in zip(axes, labels.items(), strict=True):
        for m in study.sensor_counts:
            dimensions = _column(study, "one_space", "n", m=m)
            values = _column(study, "one_space", key, m=m)
            is_best = _column(study, "one_space", "best", m=m)
            name = f"m = {m}, n* = {dimensions[is_best][0]}"
            ax.plot(dimensions, values, marker="o", markevery=list(is_best), label=name)
        ax.set(xlabel="dimension n", ylabel=label, yscale="log")
        ax.grid(True, alpha=0.3)
    figure.suptitle("One-space recovery; a dot marks n*, the best n on the test set")
    _add_legend(figure, axes[0])
    return figure


def errors(study: Study) -> Figure:
    """Each map's largest test error against the number of sensors, in both norms."""
    figure, axes = new_figure(_WIDTH, _HEIGHT, 1, 2)
    norms = {"test": _H1, "test_l2": "$L^2$"}
    for ax, (key, norm) in zip(axes, norms.items(), strict=True):
        _plot_against_m(study, ax, key)
        ax.set_ylabel(f"largest test error in {norm}")
    _add_legend(figure, axes[0])
    return figure


def sets(study: Study) -> Figure:
    """Each map's largest error on the training set, on the test set and at the corners."""
    figure, axes = new_figure(_WIDTH, _HEIGHT, 1, 3, sharey=True)
    corners = study.numbers["settings"]["corners"]
    titles = {"training": "Training set", "test": "Test set", "corners": f"{corners:,} corners"}
    for ax, (key, title) in zip(axes, titles.items(), strict=True):
        _plot_against_m(study, ax, key)
        ax.set_title(title)
    axes[0].set_ylabel(f"largest error in {_H1}")
    _add_legend(figure, axes[0])
    return figure


def draws(study: Study) -> Figure:
    """How the test errors vary between draws of the snapshots."""
    figure, (left, right) = new_figure(_WIDTH, _HEIGHT, 1, 2)
    counts = study.sensor_counts
    for method in MAPS:
        m_of_row = _column(study, "draws", "m", method=method)
        test_errors = _column(study, "draws", "test", method=method)
        _plot_median_and_range(left, m_of_row, test_errors, method, _SET_LINES["test"])
    left.set(xlabel="sensors m", ylabel=f"largest test error in {_H1}", xticks=counts)
    left.set_title(f"Median and range of {study.numbers['settings']['draws']} further draws")

    for m in counts:
        worst_case = _column(study, "draws", "test", m=m, method="worst-case")
        mean_square = _column(study, "draws", "test", m=m, method="mean-square")
        ratios = worst_case / mean_square
        right.plot(np.full(len(ratios), m), ratios, "o", color="C3", alpha=0.5)
    right.axhline(1, color="k", linewidth=1)
    right.set(xlabel="sensors m", ylabel="worst-case over mean-square", xticks=counts)
    right.grid(True, alpha=0.3)
    right.set_title("The ratio of test errors in each draw")
    _add_legend(figure, left)
    return figure


def training_size(study: Study) -> Figure:
    """Training and test errors against the number of training snapshots."""
    figure, axes = new_figure(_WIDTH, _HEIGHT, 1, 2)
    methods = ("mean-square", "worst-case")
    sensor_counts = np.unique(_column(study, "training_size", "m"))
    for ax, m in zip(axes, sensor_counts, strict=True):
        for method in methods:
            sizes = _column(study, "training_size", "snapshots", m=m, method=method)
            for key, linestyle in _SET_LINES.items():
                values = _column(study, "training_size", key, m=m, method=method)
                _plot_median_and_range(ax, sizes, values, method, linestyle)
        ax.set(xscale="log", xlabel="training snapshots", title=f"m = {m}")
    axes[0].set_ylabel(f"largest error in {_H1}")
    figure.suptitle(f"Median and range of {study.numbers['settings']['draws']} draws")

    # The legend explains colours and kinds of line apart, and not each pair of them.
    handles = []
    for method in methods:
        colour, marker = _MAP_STYLES[method]
        handles.append(Line2D([], [], label=method, color=colour, marker=marker))
    for key, linestyle in _SET_LINES.items():
        handles.append(Line2D([], [], label=key, color="k", linestyle=linestyle))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _column(study: Study, table: str, key: str, **where: str | int) -> Array:
    """One column of a table, from the rows that have all the entries `where`."""
    values = []
    for row in study.numbers[table]:
        if all(row[name] == wanted for name, wanted in where.items()):
            values.append(row[key])
    return np.array(values)


def _optimum(study: Study, m: int) -> float:
    """The least training error that an affine map of m sensors can have."""
    return study.solutions[SolverRun(m, "newton", "mean-square")].upper


def _budget(study: Study) -> str:
    return f"best map within {study.numbers['settings']['iterations']:,} iterations"


def _plot_against_m(study: Study, ax: Axes, key: str) -> None:
    """A curve for each map, of one column of the table of errors."""
    for method, (colour, marker) in _MAP_STYLES.items():
        sensor_counts = _column(study, "errors", "m", method=method)
        values = _column(study, "errors", key, method=method)
        ax.plot(sensor_counts, values, label=method, markersize=5, color=colour, marker=marker)
    ax.set(xlabel="sensors m", xticks=study.sensor_counts)
    _set_error_axis(ax)


def _plot_median_and_range(ax: Axes, x: Array, y: Array, method: str, linestyle: str) -> None:
    """At each distinct x, the median of its y, and a band from the least to the greatest."""
    places = np.unique(x)
    quantiles = np.array([np.quantile(y[x == place], [0, 0.5, 1]) for place in places])
    least, median, greatest = quantiles.T
    colour, marker = _MAP_STYLES[method]
    ax.plot(
        places, median, linestyle=linestyle, label=method, markersize=4, color=colour, marker=marker
    )
    ax.fill_between(places, least, greatest, color=colour, alpha=0.15, linewidth=0)
    _set_error_axis(ax)


def _set_error_axis(ax: Axes) -> None:
    """Logarithmic, with enough numbers on it for errors that span only a decade or two."""
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.grid(True, alpha=0.3)


def _add_legend(figure: Figure, ax: Axes) -> None:
    """Below the figure, for the curves on `ax`."""
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=5, frameon=False, columnspacing=1.2
    )
