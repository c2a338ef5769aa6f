"""What must be refused with its cause, and what must simply work."""

import numpy as np
import pytest
from scipy import sparse

import cvxrecover as cr

SENSORS = [5, 20, 35, 50]
METHODS = ["worst-case", "mean-square", "one-space", "minimum-norm", "auto", "kernel", "piecewise"]
STIFFNESS = sparse.diags_array(
    [[-1.0] * 59, [1.0, *[2.0] * 58, 1.0], [-1.0] * 59], offsets=[-1, 0, 1]
)


def spoilt(value):
    snapshots = np.ones((700, 60), type(value))
    snapshots[650, 7] = value
    return snapshots


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"snapshots": spoilt(np.nan)}, "NaN at row 650, column 7"),
        ({"snapshots": spoilt(np.inf)}, "infinity at row 650"),
        ({"snapshots": np.ma.masked_equal(spoilt(2.0), 2)}, "NaN at row 650"),
        ({"snapshots": spoilt(1j)}, "complex"),
        ({"snapshots": np.ones(60)}, "2-D"),
        ({"snapshots": np.ones((0, 60))}, "non-empty"),
        ({"snapshots": [["a"] * 60]}, "numbers"),
        ({"snapshots": [[1.0], [1.0, 2.0]]}, "rectangular"),
        ({"snapshots": np.ones((60, 30))}, "transposed"),
        ({"sensors": np.ones((60, 4))}, "transposed"),
        ({"sensors": [-1]}, "out of range"),
        ({"sensors": [0.5]}, "whole numbers"),
        ({"sensors": []}, "none"),
        ({"sensors": np.full((2, 60), np.nan)}, "NaN"),
        ({"sensors": None}, "give the sensors"),
        ({"product": np.ones(59)}, "shape"),
        ({"product": np.arange(60)}, "positive"),
        ({"product": np.triu(np.ones((60, 60)))}, "not symmetric"),
        ({"product": np.eye(60) - 0.1}, "not positive definite"),
        ({"product": STIFFNESS}, "not positive definite"),
        ({"product": STIFFNESS - 0.5 * sparse.eye_array(60)}, "not positive definite"),
        ({"product": "l2"}, "mesh"),
        ({"representers": np.ones((4, 60))}, "representers"),
        ({"method": "best"}, "unknown method"),
        ({"method": "inversion"}, "ParametricSystem"),
        ({"solver": "best"}, "unknown solver"),
        ({"noise": -1}, "negative"),
        ({"noise": [1, 2]}, "4 sensors"),
        ({"noise": "some"}, "1%"),
        ({"noise": np.ones((4, 4)) - 0.5 * np.eye(4)}, "semidefinite"),
        ({"method": "mean-square", "model_error": 1}, "option of"),
        ({"method": "one-space", "dimension": 5}, "at most 4"),
        ({"method": "kernel, rnak = 3"}, "unknown option"),
        ({"holdout": 100}, "leaves none"),
        ({"groups": [1, 2]}, "one label"),
        ({"split": "group"}, "needs `groups`"),
    ],
)
def test_refused(bumps, change, cause):
    with pytest.raises(cr.InputError, match=cause):
        cr.fit(**{"snapshots": bumps(100), "sensors": SENSORS} | change)


@pytest.mark.parametrize(
    ("readings", "cause"),
    [(np.ones((4, 9)), "transposed"), ([1, 2, np.inf, 4], "infinity"), ([1j] * 4, "complex")],
)
def test_refused_readings(bumps, readings, cause):
    with pytest.raises(cr.InputError, match=cause):
        cr.fit(bumps(30), SENSORS, method="mean-square").predict(readings)


# Each turns snapshots into an equivalent problem: snapshots, sensors and the factor on errors.
EQUIVALENT = {
    "float32": lambda s: (s.astype(np.float32), SENSORS, 1),
    "integers": lambda s: (np.round(s * 1e7).astype(np.int64), SENSORS, 1e7),
    "lists": lambda s: (s.tolist(), SENSORS, 1),
    "column-major": lambda s: (np.asfortranarray(s), SENSORS, 1),
    "constant columns": lambda s: (np.pad(s, ((0, 0), (0, 9)), constant_values=0.1), SENSORS, 1),
    "huge mean": lambda s: (s + 1e9, SENSORS, 1),
    "tiny": lambda s: (s * 1e-9, SENSORS, 1e-9),
    "huge": lambda s: (s * 1e9, SENSORS, 1e9),
    "duplicate snapshots": lambda s: (np.tile(s, (3, 1)), SENSORS, 1),
    "duplicate sensors": lambda s: (s, [*SENSORS, 5, 5], 1),
    "dependent sensors": lambda s: (
        s + 1e4,
        np.vstack([np.eye(4), [1, -2, 3, 0]]) @ np.eye(60)[SENSORS],
        1,
    ),
    "sensor units": lambda s: (s, np.logspace(-9, 9, 4)[:, None] * np.eye(60)[SENSORS], 1),
    "sensor on a boundary": lambda s: (np.pad(s, ((0, 0), (0, 1))), [*SENSORS, 60], 1),
    "dead sensor": lambda s: (s, np.vstack([np.eye(60)[SENSORS], np.zeros(60)]), 1),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", EQUIVALENT)
@pytest.mark.parametrize(
    "options",
    [{"method": "worst-case"}, {"method": "mean-square"}, {"method": "one-space", "dimension": 3}],
    ids=lambda options: options["method"],
)
def test_equivalent_problems_have_the_same_error(bumps, change, options):
    expected = cr.fit(bumps(90), SENSORS, **options).training_errors.max_error
    snapshots, sensors, factor = EQUIVALENT[change](bumps(90))
    recovery = cr.fit(snapshots, sensors, **options)
    assert recovery.evaluate(snapshots).max_error == pytest.approx(factor * expected, rel=1e-5)
    if recovery.certificate:
        assert recovery.certificate.lower == pytest.approx(factor * expected, rel=1e-5)
        assert recovery.certificate.upper == pytest.approx(factor * expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize("kind", ["one", "two", "five", "same", "zero", "line", "blind"])
def test_degenerate_snapshots_give_a_usable_model(bumps, method, noise, kind):
    snapshots = {
        "one": bumps(1),
        "two": bumps(2),
        "five": bumps(5),
        "same": np.tile(bumps(1), (12, 1)),
        "zero": np.zeros((12, 60)),
        "line": np.linspace(0, 1, 12)[:, None] * bumps(1),
        "blind": bumps(12) * ~np.isin(np.arange(60), SENSORS),
    }[kind]
    recovery = cr.fit(snapshots, SENSORS, method=method, noise=noise)
    measured = recovery.evaluate(snapshots).max_error
    assert recovery.training_errors.max_error == pytest.approx(measured, abs=1e-9)
    assert "too few snapshots" in str(recovery)
    assert np.isfinite(recovery.check(snapshots[:, SENSORS]).score).all()


def test_interpolation_is_warned_of(bumps):
    with pytest.warns(cr.RecoveryWarning, match="too few snapshots: 5 distinct"):
        recovery = cr.fit(np.tile(bumps(5), (4, 1)), SENSORS, method="worst-case")
    assert recovery.certificate.upper < 1e-10


def test_a_rank_above_the_datas_is_warned_of(rod):
    with pytest.warns(cr.RecoveryWarning, match="rank 30 is above"):
        cr.fit(rod.snapshots(50), [9, 30], method="mean-square", rank=30)


def test_input_is_left_as_it_was_and_streams_from_disk(bumps, tmp_path):
    np.save(tmp_path / "snapshots.npy", bumps(1300))
    on_disk = np.load(tmp_path / "snapshots.npy", mmap_mode="r")
    streamed, loaded = (cr.fit(s, SENSORS, method="worst-case") for s in (on_disk, bumps(1300)))
    assert streamed.certificate == loaded.certificate


def test_a_data_frame_is_matched_to_the_sensors_by_name(bumps):
    pd = pytest.importorskip("pandas")
    snapshots, names = bumps(50), list("abcd")
    readings, sensors = snapshots[:, SENSORS], cr.Sensors.at_indices(SENSORS, 60, names=names)
    frame = pd.DataFrame(readings, columns=names)
    shuffled = frame[names[::-1]].assign(remark="fine")
    plain = cr.fit(snapshots, sensors, method="mean-square")
    fields = plain.predict(readings)
    for recovery in (
        plain,
        cr.fit(snapshots, sensors, method="mean-square", readings=shuffled),
        cr.fit(snapshots, None, method="mean-square", readings=frame),
    ):
        for table in (shuffled, pd.DataFrame(readings), frame.add_prefix("other ")):
            np.testing.assert_allclose(recovery.predict(table), fields, atol=1e-9)
        np.testing.assert_allclose(recovery.predict(shuffled.iloc[3]), fields[3], atol=1e-9)
        errors = recovery.evaluate(snapshots, shuffled).errors
        np.testing.assert_allclose(errors, np.linalg.norm(fields - snapshots, axis=1))
    with pytest.raises(cr.InputError, match="no column for a,"):
        plain.predict(frame.rename(columns={"a": "A"}))
    frame = frame.astype("Float64")
    frame.iloc[0, 1], readings[0, 1] = pd.NA, np.nan
    np.testing.assert_allclose(plain.predict(frame), plain.predict(readings))


def test_near_misses_are_told_the_mend(bumps, tmp_path):
    np.save(tmp_path / "a.npy", bumps(30))
    for snapshots in (tmp_path / "a.npy", cr.read_snapshots(tmp_path / "a.npy")):
        with pytest.raises(cr.InputError, match=r"pass the `\.values`"):
            cr.fit(snapshots, SENSORS)
    with pytest.raises(cr.InputError, match="zeros and ones are not indices"):
        cr.fit(bumps(30), np.eye(60)[5])


def test_one_snapshot_as_a_list(bumps):
    recovery, one = cr.fit(bumps(30), SENSORS, method="mean-square"), bumps(1, seed=1)
    assert recovery.evaluate(one[0].tolist()).max_error == recovery.evaluate(one).max_error


def test_a_constant_map_has_no_noise_gain():
    recovery = cr.fit(np.ones((9, 4)), [1], method="mean-square", noise=0.1)
    assert "the map ignores the readings" in str(recovery)


@pytest.mark.parametrize("reader", [cr.read_snapshots, cr.read_readings])
def test_readers_say_that_they_take_a_path(reader):
    with pytest.raises(cr.InputError, match="path of a file"):
        reader(np.ones((3, 4)))
