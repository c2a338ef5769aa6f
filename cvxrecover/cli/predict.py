"""`cvxrecover predict`: readings in, fields out."""

import json
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cvxrecover.cli.console import ForceFlag, JsonFlag, check_output, note, progress, say, say_json
from cvxrecover.cli.inputs import DecimalOption, MissingOption, missing_codes
from cvxrecover.errors import InputError, RowsWarning, warn

if TYPE_CHECKING:
    from cvxrecover.estimators.recovery import Recovery
    from cvxrecover.io.contents import Block
    from cvxrecover.io.readings import Readings

_ROWS_LISTED = 100


def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model that `fit` wrote.")],
    readings: Annotated[
        str,
        typer.Argument(
            metavar="READINGS",
            help="A table with a column for each sensor, an array, or - for standard input.",
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="An .npy, .npz, .csv, .xdmf, .pvd, .vtu or .nc file. Without it, each row is "
            "answered by one line on standard output.",
        ),
    ] = None,
    bounds: Annotated[
        bool | None,
        typer.Option(
            "--bounds/--no-bounds",
            help="Write error bounds too. By default, in the formats that have named fields.",
        ),
    ] = None,
    level: Annotated[
        float | None,
        typer.Option(
            help="The share of new states that the bounds are to cover.", show_default="0.95"
        ),
    ] = None,
    missing: MissingOption = None,
    decimal: DecimalOption = None,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Turn each row of readings into a whole field."""
    from cvxrecover.estimators.recovery import load
    from cvxrecover.geometry.layout import Layout
    from cvxrecover.io.export import files_written, write_fields, write_rows
    from cvxrecover.io.readings import reading_blocks, streamed_readings

    live = readings == "-"
    output = None if str(output) == "-" else output
    for file in [] if output is None else files_written(output):
        check_output(file, force, [model, None if live else readings])
    suffix = output.suffix.lower() if output else ".json" if as_json else ".csv"
    insist = bounds or (bounds is None and level is not None)
    if insist and suffix == ".npy":
        raise InputError(f"{output}: an .npy file holds only the fields; for bounds write .npz")
    if bounds is False and level is not None:
        warn("--level has no effect with --no-bounds")
    recovery = load(model)
    wanted = insist or (bounds is None and suffix not in (".npy", ".csv", ".tsv"))
    run = _Run(recovery, _usable_level(recovery, level, insist) if wanted else None, live)
    names, codes = recovery.sensor_names, missing_codes(missing)
    if live:
        rows = streamed_readings(sys.stdin.buffer, names, codes, decimal)
    else:
        rows = reading_blocks(readings, names, missing=codes, decimal=decimal)

    if output is None:
        for block, details in run.answers(rows):
            _print_json_rows(block, details) if as_json else write_rows(sys.stdout, block)
            sys.stdout.flush()
        run.report()
        return
    with progress("Predicting") as update:

        def blocks() -> Iterator["Block"]:
            for block, _ in run.answers(rows):
                update(f"{run.rows:,} rows")
                yield block
            if not run.rows:
                raise InputError("standard input: has no rows of readings")

        written = write_fields(output, Layout.of(recovery.layout, recovery.size), blocks())
    run.report()
    if as_json:
        say_json({"output": str(written), "values": recovery.size, **run.summary()})
    else:
        held = "" if run.level is None else f", with {100 * run.level:g}% error bounds"
        say(f"Wrote {run.rows:,} fields of {recovery.size:,} values to {written}{held}.")


def _usable_level(recovery: "Recovery", level: float | None, insist: bool) -> float | None:
    """The level of the bounds, or None where the model has none and none were insisted on."""

    level = 0.95 if level is None else level
    try:
        recovery.error_bound(level)
    except InputError as error:
        if insist:
            raise
        note(f"note: no error bounds are written: {error}")
        return None
    return level


@dataclass
class _Run:
    """Predicts block by block, and counts what a user should be told. Rows count from 0."""

    recovery: "Recovery"
    level: float | None
    live: bool
    rows: int = 0
    kind: str | None = None
    gaps: Counter[str] = field(default_factory=Counter)
    suspects: Counter[str] = field(default_factory=Counter)
    counts: Counter[str] = field(default_factory=Counter)
    listed: dict[str, list[int]] = field(default_factory=lambda: {"empty": [], "unusual": []})

    def answers(self, readings: Iterable["Readings"]) -> Iterator[tuple["Block", dict[str, Any]]]:
        from cvxrecover.io.contents import spans

        for part in readings:
            for start, stop in spans(len(part.values), 4 * self.recovery.size):
                times = None if part.times is None else part.times[start:stop]
                yield self._answer(part.values[start:stop], times)

    def _answer(self, values: Any, times: Any) -> tuple["Block", dict[str, Any]]:
        import numpy as np

        from cvxrecover.io.contents import Block

        absent = np.isnan(values)
        empty = absent.all(1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RowsWarning)  # told once, in `report`
            if self.level is None:
                block = Block(self.recovery.predict(values), times)
            else:
                fields, bounds = self.recovery.predict(values, return_bounds=True, level=self.level)
                block = Block(fields, times, bounds.pointwise, bounds.norm)
                self.kind = self.kind if empty.all() else bounds.kind
            check = self.recovery.check(values)
        gaps = zip(self.recovery.sensor_names, absent[~empty].sum(0).tolist(), strict=True)
        new_gaps = {name: count for name, count in gaps if count}
        if self.live:
            self._tell_at_once(bool(empty[0]), new_gaps, check)
        self.gaps.update(new_gaps)
        self.suspects.update(filter(None, check.suspect))
        self.counts["with_gaps"] += int((absent.any(1) & ~empty).sum())
        for what, flags in (("empty", empty), ("unusual", check.unusual)):
            self.counts[what] += int(flags.sum())
            room = _ROWS_LISTED - len(self.listed[what])
            self.listed[what] += (self.rows + np.flatnonzero(flags)[:room]).tolist()
        self.rows += len(values)
        return block, {"unusual": check.unusual.tolist(), "suspect": list(check.suspect)}

    def _tell_at_once(self, empty: bool, gaps: dict[str, int], check: Any) -> None:
        if empty:
            note(f"warning: row {self.rows} has no reading, so its field is NaN")
        if fresh := [name for name in gaps if name not in self.gaps]:
            note(f"note: row {self.rows} is the first without {', '.join(fresh)}")
        if check.unusual[0]:
            blame = f"; check {check.suspect[0]}" if check.suspect[0] else ""
            note(f"warning: row {self.rows} is unlike any training state{blame}")

    def report(self) -> None:
        if self.live:
            return

        def among(what: str) -> str:
            first = ", ".join(map(str, self.listed[what][:5]))
            more = ", …" if self.counts[what] > 5 else ""
            return f"{self.counts[what]:,} of {self.rows:,} rows ({first}{more}; counted from 0)"

        if self.gaps:
            worst = ", ".join(f"{name} in {count:,}" for name, count in self.gaps.most_common(5))
            note(
                f"note: {self.counts['with_gaps']:,} of {self.rows:,} rows lack a sensor "
                f"({worst}); they were rebuilt from the others"
            )
        if self.counts["empty"]:
            note(f"warning: {among('empty')} have no reading, so their fields are NaN")
        if self.counts["unusual"]:
            blame = "".join(f"; check {name}" for name, _ in self.suspects.most_common(1))
            note(
                f"warning: {among('unusual')} are unlike any training state, so the error "
                f"bounds may not hold for them{blame}"
            )

    def summary(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "bounds": None if self.level is None else {"level": self.level, "kind": self.kind},
            "gaps": {"rows": self.counts["with_gaps"], "by_sensor": dict(self.gaps)},
            "empty": {"rows": self.counts["empty"], "first": self.listed["empty"]},
            "unusual": {
                "rows": self.counts["unusual"],
                "first": self.listed["unusual"],
                "suspects": dict(self.suspects),
            },
        }


def _print_json_rows(block: "Block", details: dict[str, Any]) -> None:
    """One JSON object a line. A value that is not known is null."""
    import numpy as np

    def listed(values: Any) -> Any:
        return np.ma.masked_invalid(values).tolist()

    for row in range(len(block.fields)):
        answer = {} if block.times is None else {"time": str(block.times[row])}
        for name in ("fields", "pointwise_bound", "norm_bound"):
            if (values := getattr(block, name)) is not None:
                answer[name.removesuffix("s")] = listed(values[row])
        print(json.dumps(answer | {key: flags[row] for key, flags in details.items()}))
