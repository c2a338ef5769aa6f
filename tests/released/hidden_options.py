"""Describe the options that a signature hides behind `**`, by what they do.

A value is a "default" if it gives the very result that leaving the option out gives. That holds
whether the option is hidden or explicit. Each option also has a value that changes the result,
which shows that the option is heeded and that this problem can tell its values apart.
"""

import numpy as np

import cvxrecover as cr

from . import samples

# Stand-ins for values that cannot be written in a record.
A_FUNCTION = "a function"
A_MESH = "a mesh"

_WORST_CASE = {"method": "worst-case", "solver": "newton"}
_MEAN_SQUARE = {"method": "mean-square"}
_ONE_SPACE = {"method": "one-space", "dimension": 2}
_ON_MESH = {"layout": A_MESH}

# Each option, the other arguments under which it matters, and the values to try.
_FIT = [
    ("model_error", _WORST_CASE, [0.0, 0.1]),
    ("tol", _WORST_CASE, [None, 1e-6, 0.1]),
    ("max_iter", _WORST_CASE, [None, 1]),
    ("time_limit", _WORST_CASE, [None, 1e-9]),
    ("max_gain", {"method": "worst-case"}, [None, 0.5]),
    ("progress", _WORST_CASE, [None, A_FUNCTION]),
    ("rank", _MEAN_SQUARE, [None, 1]),
    ("power", _MEAN_SQUARE, [2.0, 4.0]),
    ("ridge", _MEAN_SQUARE, [0.0, 0.1]),
    ("split", _MEAN_SQUARE, ["random", "block"]),
    ("seed", _MEAN_SQUARE, [0, 1]),
    ("basis", _ONE_SPACE, ["pod", "greedy"]),
    ("centred", _ONE_SPACE, [True, False]),
    ("dimension", {"method": "one-space"}, [None, 0]),
    ("regions", {"method": "piecewise"}, [None, 1]),
    ("local", {"method": "piecewise", "regions": 2}, ["mean-square", "worst-case"]),
]
_PLACEMENT = [
    ("method", {}, ["mean-square", "worst-case", "qr", "inf-sup"]),
    ("modes", {"method": "qr"}, [None, 3, 2]),
    ("candidates", {}, [None, [0, 1, 2, 11]]),
    ("layout", {}, [None, A_MESH]),
    ("installed", {}, [None, [0]]),
    ("allowed", _ON_MESH, [None, "x=0:0.4"]),
    ("forbidden", _ON_MESH, [None, "x=0:0.6"]),
    ("min_distance", _ON_MESH, [None, 0.45]),
    ("at_least", _ON_MESH, [None, [(2, "x=0:0.1")]]),
    ("at_most", _ON_MESH, [None, [(1, "x=0:0.85")]]),
    ("costs", {}, [None]),
    ("budget", {}, [None]),
    # These two must be given together, so each replaces a value that constrains nothing.
    ("costs", {"costs": [1] * 12, "budget": 3}, [[1] * 4 + [9] * 8]),
    ("budget", {"costs": [1] * 4 + [9] * 8, "budget": 99}, [3]),
    ("progress", {}, [None, A_FUNCTION]),
]
_LABELS = [
    ("names", {}, [(), ("a", "b", "c")]),
    ("positions", {}, [None, [[0], [1], [2]]]),
    ("noise", {}, [None, [0.1, 0.2, 0.3]]),
]


def _fit(**options):
    recovery = cr.fit(samples.bumps(), samples.INDICES, **options)
    fields = recovery.predict(samples.bumps(3, seed=1)[:, samples.INDICES])
    if options["method"] == "mean-square":  # the split shows only in the held-out errors
        return [fields, recovery.held_out_errors.errors]
    return [fields]


def _place_sensors(**options):
    return _figures(cr.place_sensors(samples.bumps(), 3, **options))


def _study_sensors(**options):
    study = cr.study_sensors(samples.bumps(), 3, **options)
    return [*_figures(study.sensors), study.errors.errors]


def _at_indices(**options):
    return _figures(cr.Sensors.at_indices(samples.INDICES, samples.SIZE, **options))


def _figures(sensors):
    return [sensors.indices, sensors.names, sensors.positions, sensors.noise]


PROBES = {
    "fit": (_fit, _FIT),
    "place_sensors": (_place_sensors, _PLACEMENT),
    "study_sensors": (_study_sensors, _PLACEMENT),
    "Sensors.at_indices": (_at_indices, _LABELS),
}


def hidden_options():
    return {label: _effects(call, options) for label, (call, options) in PROBES.items()}


def _effects(call, options):
    known = {}

    def outcome(arguments):
        key = repr(arguments)
        if key not in known:
            known[key] = _outcome(call, arguments)
        return known[key]

    found = {}
    for name, context, values in options:
        for value in values:
            pairs = zip(outcome(context), outcome(context | {name: value}), strict=True)
            same = all(_equal(without, given) for without, given in pairs)
            found[f"{name}={value!r}"] = "default" if same else "changes the result"
    return found


def _outcome(call, arguments):
    lines = []
    arguments = dict(arguments)
    if arguments.get("progress") == A_FUNCTION:
        arguments["progress"] = lines.append
    if arguments.get("layout") == A_MESH:
        arguments["layout"] = samples.line_mesh()
    return [*call(**arguments), bool(lines)]


def _equal(first, second):
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-12)
    return np.array_equal(first, second)
