"""Read a snapshot store: a Zarr folder with all that a fit needs. `format.py` describes it."""

import json
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import sparse

# `decode` knows only the records whose modules have been imported. A store's records are declared
# by the modules of Layout, Sensors and ParametricSystem, by those that they import, and by this.
import cvxrecover.parametric.formulas  # noqa: F401
from cvxrecover._checks import Array
from cvxrecover._records import decode
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.layout import Layout
from cvxrecover.io.store.elements import warn_of_linear_sensors, with_elements
from cvxrecover.io.store.format import (
    DONE,
    FAILED,
    HEADER_KEY,
    PENDING,
    VERSION,
    Header,
    checksum,
    reporting_damage,
)
from cvxrecover.io.store.rows import StoredRows
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.sensors.functionals import Sensors

if TYPE_CHECKING:
    import zarr


def is_store(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is meant as a store, even a damaged one. Other Zarr folders are not."""
    folder = Path(path)
    if (folder / "status" / "zarr.json").is_file() and (folder / "contents").is_dir():
        return True
    metadata = folder / "zarr.json"
    return metadata.is_file() and HEADER_KEY.encode() in metadata.read_bytes()


def open_store(path: str | os.PathLike[str]) -> "Store":
    """Open a store that `cvxrecover snapshots` or `make_snapshots` wrote.

    This needs neither DOLFINx nor MPI. Samples that are solved after this call are not seen.

    Args:
        path: The store's folder.

    Returns:
        The store. Its snapshots and matrices are read when they are first used.

    Raises:
        InputError: If there is no store at `path`, if it is damaged, or if a later release of
            cvxrecover wrote it.

    Example:
        >>> import cvxrecover_fem as cf
        >>> board = cf.checkerboard(2, 4, "scikit-fem")
        >>> _ = cf.make_snapshots(board, "board.zarr", 3)
        >>> store = cr.open_store("board.zarr")
        >>> np.allclose(store.snapshots[0], board.solve(store.parameters[0]))
        True
    """
    if is_store(path):
        return Store(Path(path))
    remedy = "`cvxrecover snapshots` makes one"
    if Path(path).exists():
        raise InputError(f"is not a snapshot store; {remedy}", path=path)
    raise InputError(f"does not exist; {remedy}", path=path, code="not-found")


class Store:
    """The finished samples of a store, in order, and what describes them.

    `open_store` returns it. Of all samples that were planned, J have converged. Each has d
    parameters and a snapshot of n values. Any property raises `InputError` if its part of the store
    is damaged or comes from a later release.

    Attributes:
        path: The store's folder.
        snapshots: The J snapshots (J, n), which stay on disk until they are indexed.
        parameters: Their parameters (J, d).
        planned: The parameters (count, d) of every sample, also of failed and pending ones.
        names: The names of the d parameters.
        bounds: Their lower and upper bounds (2, d).
        failures: Why each failed sample failed, by its row in `planned`.
        layout: What the n values are.
        product: The Gram matrix K (n, n) of the inner product.
        sensors: The sensors, or None.
        representers: Their Riesz representers (m, n), or None.
        system: The parametric system that the snapshots solve, or None.

    Example:
        >>> import cvxrecover_fem as cf
        >>> store = cf.make_snapshots(cf.checkerboard(2, 4, "scikit-fem"), "board.zarr", 3)
        >>> store.parameters.shape, store.product.shape, store.failures
        ((3, 4), (25, 25), {})
    """

    def __init__(self, path: Path) -> None:
        import zarr

        self.path = path
        self._header = _read_header(path)
        with reporting_damage(path, "samples"):
            self._group = zarr.open_group(path, mode="r", use_consolidated=False)
            count = self._header["count"]
            self._settings = self._header["settings"]
            self.names: tuple[str, ...] = tuple(self._settings["names"])
            self.bounds: Array = np.array(self._settings["bounds"], dtype=float)
            self._status: Array = np.asarray(self._array("status")[:count])
            self.planned: Array = np.asarray(self._array("parameters")[:count])
            self._values = self._array("snapshots")
            if min(len(self._status), len(self.planned), self._values.shape[0]) < count:
                raise ValueError(f"there are fewer than {count}")
            if np.isnan(self.planned).any():  # Zarr's fill value, for a chunk that is lost
                raise ValueError("some parameters are missing")

    @cached_property
    def snapshots(self) -> StoredRows:
        """The finished snapshots (J, n), which are read when they are indexed.

        It warns if samples are left out, since the rest may not cover the parameters' bounds.
        """
        rows = np.flatnonzero(self._status == DONE)
        if len(rows) == 0:
            reason = "holds no finished snapshot; run `cvxrecover snapshots` again"
            raise InputError(reason, path=self.path, code="snapshots")
        for status, state in ((PENDING, "are not solved yet"), (FAILED, "did not converge")):
            left_out = self._count(status)
            if left_out:
                warn(f"{self.path}: {left_out} of {len(self._status)} samples {state}; left out")
        return StoredRows(self.path, self._values, rows)

    @property
    def parameters(self) -> Array:
        """The parameters (J, d) of the finished snapshots."""
        return self.planned[self._status == DONE]

    @cached_property
    def failures(self) -> dict[int, str]:
        """Why each failed sample failed, by its row in `planned`."""
        failed = np.flatnonzero(self._status == FAILED)
        if len(failed) == 0:
            return {}
        with reporting_damage(self.path, "messages"):
            messages = np.asarray(self._array("messages").oindex[failed])
        # A long message was cut, perhaps in the middle of a character.
        return {
            int(sample): bytes(message).rstrip(b"\0").decode(errors="ignore")
            for sample, message in zip(failed, messages, strict=True)
        }

    @cached_property
    def layout(self) -> Layout:
        """What the n values are. If the store lacks the mesh's elements, they are found again."""
        if self._exact_layout is not None:
            return self._exact_layout
        warn(
            f"{self.path}: its elements seem to be of degree 2 or more, but it does not describe "
            "them, so sensors given by position interpolate linearly and may misread the field; "
            "use the problem's own layout or sensors, or make the store again"
        )
        return self._stored_layout

    @cached_property
    def product(self) -> sparse.csr_array:
        """The Gram matrix K (n, n) of the inner product."""
        return self._entry("product")

    @cached_property
    def sensors(self) -> Sensors | None:
        """The sensors, with their matrix L (m, n), or None."""
        sensors = self._entry("sensors")
        if sensors is not None and self._lacks_elements and self._exact_layout is not None:
            warn_of_linear_sensors(self.path, sensors, self._exact_layout)
        return sensors

    @cached_property
    def representers(self) -> Array | None:
        """The rows (m, n) of (K⁻¹Lᵀ)ᵀ for the stored product and sensors, or None."""
        return self._entry("representers")

    @cached_property
    def system(self) -> ParametricSystem | None:
        """The parametric system that the snapshots solve, or None."""
        system = self._entry("system")
        return None if system is None else replace(system, names=self.names)

    def describe(self) -> dict[str, Any]:
        """Summarize the store, as `cvxrecover info` does.

        Returns:
            In JSON types: how the samples were made, how many are finished ("snapshots"), failed
            and pending, the parameters' bounds, the sensors' names, and whether there is a system.

        Raises:
            InputError: If the sensors are damaged or come from a later release.

        Example:
            >>> import cvxrecover_fem as cf
            >>> store = cf.make_snapshots(cf.checkerboard(2, 4, "scikit-fem"), "board.zarr", 3)
            >>> facts = store.describe()
            >>> facts["snapshots"], facts["pending"], facts["values"]
            (3, 0, 25)
        """
        sensors = self._entry("sensors")
        return {
            "kind": "snapshot store",
            "version": self._header["version"],
            "problem": self._settings["problem"],
            "backend": self._settings["backend"],
            "sampling": self._settings["sampling"],
            "seed": self._settings["seed"],
            "samples": len(self._status),
            "snapshots": self._count(DONE),
            "failed": self._count(FAILED),
            "pending": self._count(PENDING),
            "values": self._values.shape[1],
            "parameters": dict(zip(self.names, self.bounds.T.tolist(), strict=True)),
            "sensors": [] if sensors is None else list(sensors.names),
            "system": self._header["contents"].get("system") is not None,
        }

    def _entry(self, name: str) -> Any:
        """One entry of the contents just as it was stored, or None if there is none."""
        with reporting_damage(self.path, name):
            tree = self._header["contents"].get(name)
            if tree is None:
                return None
            arrays = {}
            for key, expected in self._header["checksums"][name].items():
                arrays[key] = np.asarray(self._array(f"contents/{key}")[...])
                if checksum(arrays[key]) != expected:
                    raise ValueError(f"{key} fails its checksum")
            return decode(tree, arrays)

    @cached_property
    def _stored_layout(self) -> Layout:
        return self._entry("layout")

    @property
    def _lacks_elements(self) -> bool:
        return getattr(self._stored_layout.geometry, "elements", None) is None

    @cached_property
    def _exact_layout(self) -> Layout | None:
        """The layout with any elements that it needs, or None if those cannot be told."""
        if self._settings["backend"] != "DOLFINx":
            return self._stored_layout
        return with_elements(self._stored_layout, self.product)

    def _array(self, name: str) -> "zarr.Array":
        return cast("zarr.Array", self._group[name])

    def _count(self, status: int) -> int:
        return int((self._status == status).sum())


def _read_header(path: Path) -> Header:
    """The header, read without Zarr, so that a later format is known before anything can fail."""
    with reporting_damage(path, "description"):
        metadata = json.loads((path / "zarr.json").read_bytes())
        header = metadata["attributes"][HEADER_KEY]
        version = int(header["version"])
    if version > VERSION:
        raise InputError(
            f"has store format {version}, but this cvxrecover reads only up to {VERSION}; "
            "upgrade cvxrecover",
            path=path,
            code="upgrade",
        )
    return header
