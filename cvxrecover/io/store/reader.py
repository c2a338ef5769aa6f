"""Read a snapshot store: a Zarr folder with all that a fit needs.

Version 1 of the format is a group with these arrays, one row per sample:

    parameters  (count, d)  float64
    snapshots   (count, n)  float64, NaN until solved
    status      (count,)    0 pending, 1 done, 2 failed; written after the snapshot
    messages    (count, w)  why a sample failed, as UTF-8 padded with zeros

Its attribute "cvxrecover_store" holds the version, the count (arrays may be longer), the settings,
and the layout, product, sensors, representers and system as `_records` encodes them, with their
arrays in the group "contents".
"""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, cast

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._records import decode
from cvxrecover.errors import InputError, warn

KEY, VERSION = "cvxrecover_store", 1
PENDING, DONE, FAILED = 0, 1, 2

# The modules that declare the records of each entry.
_MODULES = {
    "layout": ("geometry.layout",),
    "sensors": ("sensors.functionals",),
    "system": ("parametric.system", "parametric.formulas"),
}


def is_store(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is meant as a store, even a damaged one. Other Zarr folders are not."""
    folder = Path(path)
    if (folder / "status" / "zarr.json").is_file() and (folder / "contents").is_dir():
        return True
    return (folder / "zarr.json").is_file() and KEY.encode() in (folder / "zarr.json").read_bytes()


def open_store(path: str | os.PathLike[str]) -> "Store":
    """Open what `cvxrecover snapshots` wrote. Samples that are solved later are not seen."""
    if not is_store(path):
        cause = "is not a snapshot store" if Path(path).exists() else "does not exist"
        raise InputError(f"{path}: {cause}; `cvxrecover snapshots` makes one")
    return Store(Path(path))


def checksum(array: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("<")))


@contextmanager
def _reading(path: Path, part: str) -> Iterator[None]:
    try:
        yield
    except (PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:  # Zarr and its codecs raise many kinds
        raise InputError(
            f"{path}: the store is damaged: cannot read its {part} ({error}); "
            "restore it from a copy, or make it again"
        ) from error


class Store:
    """The finished samples of a store, in order, and what describes them.

    `snapshots` (J, n) and `parameters` (J, d) hold the J samples that converged. `planned`
    (count, d) holds the parameters of every sample; `names` and `bounds` (2, d) describe them.
    """

    def __init__(self, path: Path) -> None:
        import zarr

        self.path = path
        with _reading(path, "description"):
            self._header = json.loads((path / "zarr.json").read_bytes())["attributes"][KEY]
            version = int(self._header["version"])
        if version > VERSION:
            raise InputError(
                f"{path}: has store format {version}, but this cvxrecover reads only up to "
                f"{VERSION}; upgrade cvxrecover"
            )
        with _reading(path, "samples"):
            self._group = cast(Any, zarr.open_group(path, mode="r", use_consolidated=False))
            count = self._header["count"]
            self._settings: dict[str, Any] = self._header["settings"]
            self.names: tuple[str, ...] = tuple(self._settings["names"])
            self.bounds = np.array(self._settings["bounds"], dtype=float)
            self._status: Array = self._group["status"][:count]
            self.planned: Array = self._group["parameters"][:count]
            self._values = self._group["snapshots"]
            if min(len(self._status), len(self.planned), self._values.shape[0]) < count:
                raise ValueError(f"there are fewer than {count}")
            if np.isnan(self.planned).any():
                raise ValueError("some parameters are missing")

    @cached_property
    def snapshots(self) -> "StoredRows":
        """Read on demand. Warns if samples are missing, since the rest may not cover the box."""
        rows = np.flatnonzero(self._status == DONE)
        if not len(rows):
            raise InputError(
                f"{self.path}: holds no finished snapshot; run `cvxrecover snapshots` again"
            )
        for status, state in ((PENDING, "are not solved yet"), (FAILED, "did not converge")):
            if missing := int((self._status == status).sum()):
                warn(f"{self.path}: {missing} of {len(self._status)} samples {state}; left out")
        return StoredRows(self.path, self._values, rows)

    @property
    def parameters(self) -> Array:
        return self.planned[self._status == DONE]

    def _solved(self, sample: int) -> Array:
        """The snapshot (n,) of one finished sample, by its number among all that were planned."""
        return StoredRows(self.path, self._values, np.array([sample]))[0]

    @cached_property
    def failures(self) -> dict[int, str]:
        """Why each failed sample failed, by its number."""
        failed = np.flatnonzero(self._status == FAILED)
        with _reading(self.path, "messages"):
            texts = self._group["messages"].oindex[failed] if len(failed) else []
        return {
            int(sample): bytes(text).rstrip(b"\0").decode(errors="ignore")
            for sample, text in zip(failed, texts, strict=True)
        }

    @cached_property
    def layout(self) -> Any:
        """The `Layout`. If it was stored without its elements, they are found again."""
        if self._exact_layout is not None:
            return self._exact_layout
        warn(
            f"{self.path}: its elements seem to be of degree 2 or more, but it does not describe "
            "them, so sensors given by position interpolate linearly and may misread the field; "
            "use the problem's own layout or sensors, or make the store again"
        )
        return self._stored_layout

    @cached_property
    def _stored_layout(self) -> Any:
        return self._entry("layout")

    @cached_property
    def _exact_layout(self) -> Any:
        """The layout with any elements it needs, or None if those cannot be told."""
        from cvxrecover.io.store.elements import with_elements

        if self._settings["backend"] != "DOLFINx":
            return self._stored_layout
        return with_elements(self._stored_layout, self.product)

    @property
    def _lacks_elements(self) -> bool:
        return getattr(self._stored_layout.geometry, "elements", None) is None

    @cached_property
    def product(self) -> Any:
        """The Gram matrix K (n, n)."""
        return self._entry("product")

    @cached_property
    def sensors(self) -> Any:
        """`Sensors` with matrix L, or None."""
        from cvxrecover.io.store.elements import check_sensors

        sensors = self._entry("sensors")
        if sensors is not None and self._lacks_elements and self._exact_layout is not None:
            check_sensors(self.path, sensors, self._exact_layout)
        return sensors

    @cached_property
    def representers(self) -> Any:
        """The rows (m, n) of (K⁻¹Lᵀ)ᵀ for the stored product and sensors, or None."""
        return self._entry("representers")

    @cached_property
    def system(self) -> Any:
        """The `ParametricSystem` that the snapshots solve, or None."""
        system = self._entry("system")
        return None if system is None else replace(system, names=self.names)

    def describe(self) -> dict[str, Any]:
        """A summary in JSON types."""
        sensors = self._entry("sensors")
        return {
            "kind": "snapshot store",
            "version": self._header["version"],
            **{key: self._settings[key] for key in ("problem", "backend", "sampling", "seed")},
            "samples": len(self._status),
            "snapshots": int((self._status == DONE).sum()),
            "failed": int((self._status == FAILED).sum()),
            "pending": int((self._status == PENDING).sum()),
            "values": self._values.shape[1],
            "parameters": dict(zip(self.names, self.bounds.T.tolist(), strict=True)),
            "sensors": [] if sensors is None else list(sensors.names),
            "system": self._header["contents"].get("system") is not None,
        }

    def _entry(self, name: str) -> Any:
        with _reading(self.path, name):
            tree = self._header["contents"].get(name)
            if tree is None:
                return None
            for module in _MODULES.get(name, ()):
                import_module(f"cvxrecover.{module}")
            arrays = {}
            for key, expected in self._header["checksums"][name].items():
                arrays[key] = self._group[f"contents/{key}"][...]
                if checksum(arrays[key]) != expected:
                    raise ValueError(f"{key} fails its checksum")
            return decode(tree, arrays)


class StoredRows:
    """Some rows of a Zarr array, which stay on disk until they are indexed."""

    dtype = np.dtype(float)
    ndim = 2

    def __init__(self, path: Path, values: Any, rows: Array) -> None:
        self._path, self._values, self._rows = path, values, rows
        self.shape = (len(rows), values.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, which: Any) -> Array:
        if isinstance(which, tuple):
            return self[which[0]][..., *which[1:]]
        rows = self._rows[which]
        if np.ndim(rows) == 0:
            return self[[which]][0]
        if not len(rows):
            return np.empty((0, self.shape[1]))
        with _reading(self._path, "snapshots"):
            if (np.diff(rows) == 1).all():
                block = self._values[rows[0] : rows[-1] + 1]
            else:
                block = self._values.oindex[rows]
            if (missing := np.isnan(block[:, 0])).any():
                raise ValueError(f"the file with sample {rows[missing][0]} is missing")
        return block

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype=dtype)
