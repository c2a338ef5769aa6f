"""The study's figures."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

import cvxrecover as cr
from cvxrecover._checks import Array
from cvxrecover.report.figures import new_figure
from cvxrecover_fem.paper.bench import MAPS
from cvxrecover_fem.paper.study import Study

_STYLES: dict[str, dict[str, Any]] = {
    "minimum-norm": {"color": "0.45", "marker": "v"},
    "one-space": {"color": "C2", "marker": "^"},
    "mean-square": {"color": "C0", "marker": "s"},
    "worst-case": {"color": "C3", "marker": "o"},
    "searched": {"color": "C4", "marker": "D"},
}
_LINES: dict[str, Any] = {"test": "-", "training": "--"}
_H1 = "$H^1_0$"
_WIDE = 9.0, 3.8


def sensors(study: Study) -> Figure:
    board, all_sensors = study.bench.board, study.bench.sensors
    figure, (left, right) = new_figure(*_WIDE, 1, 2)
    cr.plot_sensors(all_sensors, board.layout, left, names=False)
    left.set_title(f"The {len(all_sensors)} sensors")
    number = min(10, len(all_sensors))
    one = all_sensors[number - 1]
    title = f"The representer of sensor {number}"
    cr.plot_field(board.layout, board.representers(one)[0], right, title=title, colorbar=False)
    figure.colorbar(right.collections[0], ax=right)
    cr.plot_sensors(one, board.layout, right, names=False)
    return figure


def greedy(study: Study) -> Figure:
    figure, ax = new_figure(6, 3.6)
    cr.plot_decay(_column(study, "greedy", "error"), ax)
    size, error = study.numbers["basis_size"], study.numbers["truncation_error"]
    ax.set_title(f"Greedy basis; $ε_N$ = {error:.2e} at N = {size}, test set included")
    ax.set_ylabel(f"largest distance in {_H1}, basis set")
    return figure


def solvers(study: Study) -> Figure:
    figure, ax = new_figure(_WIDE[0], 4.2)
    m, colours = study.counts[3], {"primal-dual": "C0", "subgradient": "C1", "preconditioned": "C3"}
    for (count, name, start), solution in study.solutions.items():
        if count == m and name in colours:
            style = {"color": colours[name], "linestyle": "--" if start == "one-space" else "-"}
            label = "preconditioned primal-dual" if name == "preconditioned" else name
            cr.plot_history(solution, ax, lower=False, label=f"{label},\nfrom {start}", **style)
    _optimum(study, m, ax, color="k", label="certified optimum")
    _error_axis(ax)
    ax.set_title(f"m = {m}, {_budget(study)}")
    figure.legend(loc="outside right center", frameon=False, labelspacing=0.9)
    return figure


def convergence(study: Study) -> Figure:
    figure, axes = new_figure(*_WIDE, 1, 2, sharey=True)
    panels = {"primal-dual": "As printed, from minimum-norm", "preconditioned": "Preconditioned"}
    for ax, (wanted, title) in zip(axes, panels.items(), strict=True):
        for (m, name, start), solution in study.solutions.items():
            if name == wanted and start != "one-space":
                colour = f"C{study.counts.index(m)}"
                cr.plot_history(
                    solution, ax, lower=False, color=colour, label=f"m = {m}", marker=""
                )
                _optimum(study, m, ax, color=colour)
        ax.set_title(title)
        _error_axis(ax)
        ax.label_outer()
    figure.suptitle(f"Primal-dual, {_budget(study)}; dotted: the certified optimum")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def one_space(study: Study) -> Figure:
    figure, axes = new_figure(*_WIDE, 1, 2)
    labels = {"test": f"largest test error in {_H1}", "mu": "stability factor μ"}
    for ax, (key, label) in zip(axes, labels.items(), strict=True):
        for m in study.counts:
            n, values, best = (_column(study, "one_space", k, m=m) for k in ("n", key, "best"))
            ax.plot(
                n, values, marker="o", markevery=list(best), label=f"m = {m}, n* = {n[best][0]}"
            )
        ax.set(xlabel="dimension n", ylabel=label, yscale="log")
        ax.grid(True, alpha=0.3)
    figure.suptitle("One-space recovery; a dot marks n*, the best n on the test set")
    _legend(figure, axes[0])
    return figure


def errors(study: Study) -> Figure:
    figure, axes = new_figure(*_WIDE, 1, 2)
    for ax, key, norm in zip(axes, ("test", "test_l2"), (_H1, "$L^2$"), strict=True):
        _against_m(study, ax, key)
        ax.set_ylabel(f"largest test error in {norm}")
    _legend(figure, axes[0])
    return figure


def sets(study: Study) -> Figure:
    figure, axes = new_figure(*_WIDE, 1, 3, sharey=True)
    corners = study.numbers["settings"]["corners"]
    titles = {"training": "Training set", "test": "Test set", "corners": f"{corners:,} corners"}
    for ax, (key, title) in zip(axes, titles.items(), strict=True):
        _against_m(study, ax, key)
        ax.set_title(title)
    axes[0].set_ylabel(f"largest error in {_H1}")
    _legend(figure, axes[0])
    return figure


def draws(study: Study) -> Figure:
    figure, (left, right) = new_figure(*_WIDE, 1, 2)
    for name in MAPS:
        _spread(study, left, "draws", "m", "test", method=name)
    left.set(xlabel="sensors m", ylabel=f"largest test error in {_H1}", xticks=study.counts)
    for m in study.counts:
        worst, mean = (_column(study, "draws", "test", m=m, method=k) for k in (MAPS[3], MAPS[2]))
        right.plot(np.full(len(worst), m), worst / mean, "o", color="C3", alpha=0.5)
    right.axhline(1, color="k", linewidth=1)
    right.set(xlabel="sensors m", ylabel="worst-case over mean-square", xticks=study.counts)
    right.grid(True, alpha=0.3)
    left.set_title(f"Median and range of {study.numbers['settings']['draws']} further draws")
    right.set_title("The ratio of test errors in each draw")
    _legend(figure, left)
    return figure


def training_size(study: Study) -> Figure:
    figure, axes = new_figure(*_WIDE, 1, 2)
    for ax, m in zip(axes, np.unique(_column(study, "training_size", "m")), strict=True):
        for name in MAPS[2:]:
            for key in ("test", "training"):
                _spread(study, ax, "training_size", "snapshots", key, m=m, method=name)
        ax.set(xscale="log", xlabel="training snapshots", title=f"m = {m}")
    axes[0].set_ylabel(f"largest error in {_H1}")
    figure.suptitle(f"Median and range of {study.numbers['settings']['draws']} draws")
    lines = [Line2D([], [], label=name, **_STYLES[name]) for name in MAPS[2:]]
    lines += [Line2D([], [], color="k", linestyle=s, label=k) for k, s in _LINES.items()]
    figure.legend(handles=lines, loc="outside lower center", ncols=4, frameon=False)
    return figure


def field(study: Study) -> Figure:
    figure, axes = new_figure(*_WIDE, 1, 2)
    truth, layout = _example(study)[0], study.bench.board.layout
    shown = {"The first test field, u": truth, "∂u/∂x": _slope(study, truth)}
    for ax, (title, values) in zip(axes, shown.items(), strict=True):
        cr.plot_field(layout.geometry, values, ax, title=title, colorbar=False)
        figure.colorbar(ax.collections[0], ax=ax)
    return figure


def _recovered(study: Study, m: int) -> Figure:
    """A row for each map. Each column has one scale, and the errors' is logarithmic."""
    bench, (truth, readings) = study.bench, _example(study)
    fields = np.array([bench.space.decode(study.maps[m][name](readings[:m])) for name in MAPS])
    slopes = np.array([_slope(study, values) for values in fields])
    columns = {
        "recovered u": fields,
        "error of u": abs(fields - truth),
        "∂u/∂x": slopes,
        "error of ∂u/∂x": abs(slopes - _slope(study, truth)),
    }
    figure, axes = new_figure(9, 9.6, 4, 4, sharex=True, sharey=True)
    for column, (title, rows) in zip(axes.T, columns.items(), strict=True):
        error, top = title.startswith("error"), rows.max()
        style: dict[str, Any] = {
            "limits": (rows.min(), top),
            "cmap": "magma" if error else "viridis",
        }
        scale = LogNorm(top / 1000, top, clip=True) if error else None
        for ax, values in zip(column, rows, strict=True):
            cr.plot_field(bench.board.layout.geometry, values, ax, colorbar=False, **style)
            if scale is not None:
                ax.collections[0].set_norm(scale)
            ax.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
            ax.label_outer()
        column[0].set_title(title)
        figure.colorbar(column[0].collections[0], ax=column, location="bottom", aspect=12, pad=0.01)
    for ax, name in zip(axes[:, 0], MAPS, strict=True):
        ax.set_ylabel(f"{name}\n\ny")
    figure.suptitle(f"The first test field from m = {m} sensors")
    return figure


FIGURES: dict[str, Callable[[Study], Figure]] = {
    **{draw.__name__: draw for draw in (sensors, greedy, solvers, convergence, one_space, errors)},
    "field": field,
    "recovered_few": lambda study: _recovered(study, study.counts[1]),
    "recovered_many": lambda study: _recovered(study, study.counts[3]),
    **{draw.__name__: draw for draw in (sets, draws, training_size)},
}


def _column(study: Study, table: str, key: str, **where: Any) -> Array:
    return np.array([row[key] for row in study.numbers[table] if where.items() <= row.items()])


def _against_m(study: Study, ax: Axes, key: str) -> None:
    for name, style in _STYLES.items():
        m, values = (_column(study, "errors", k, method=name) for k in ("m", key))
        ax.plot(m, values, label=name, markersize=5, **style)
    ax.set(xlabel="sensors m", xticks=study.counts)
    _error_axis(ax)


def _spread(study: Study, ax: Axes, table: str, along: str, key: str, **where: Any) -> None:
    """The median over the draws, and a band from the least to the greatest."""
    x, values = (_column(study, table, k, **where) for k in (along, key))
    places, style = np.unique(x), _STYLES[where["method"]]
    low, middle, high = np.transpose([np.quantile(values[x == p], [0, 0.5, 1]) for p in places])
    ax.plot(places, middle, linestyle=_LINES[key], label=where["method"], markersize=4, **style)
    ax.fill_between(places, low, high, color=style["color"], alpha=0.15, linewidth=0)
    _error_axis(ax)


def _error_axis(ax: Axes) -> None:
    """Logarithmic, with enough numbers on it for errors that span only a decade or two."""
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.grid(True, alpha=0.3)


def _legend(figure: Figure, ax: Axes) -> None:
    entries = ax.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=5, frameon=False, columnspacing=1.2)


def _optimum(study: Study, m: int, ax: Axes, **line: Any) -> None:
    ax.axhline(study.solutions[m, "newton", "mean-square"].upper, linestyle=":", **line)


def _budget(study: Study) -> str:
    return f"best map within {study.numbers['settings']['iterations']:,} iterations"


def _example(study: Study) -> tuple[Array, Array]:
    """The first test field and its readings."""
    first = 2 * study.numbers["settings"]["count"]
    return study.bench.snapshots[first], study.bench.states.readings[first]


def _slope(study: Study, values: Array) -> Array:
    """∂/∂x of a P1 field, on each triangle."""
    mesh = study.bench.board.layout.geometry
    triangles = mesh.cells["triangle"]
    edges = mesh.points[triangles[:, 1:]] - mesh.points[triangles[:, :1]]
    rises = values[triangles[:, 1:]] - values[triangles[:, :1]]
    return np.linalg.solve(edges, rises[..., None])[:, 0, 0]
