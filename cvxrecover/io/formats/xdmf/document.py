"""The XML of an XDMF file: its references, and the arrays that its DataItem elements stand for."""

import math
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.io.files import reading, require_memory

# NumPy's letters for XDMF's NumberType and Endian.
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_BYTE_ORDERS = {"big": ">", "little": "<"}


def type_of(element: Element, default: str = "") -> str:
    """The element's type in lower case. Its attribute may be called Type or, say, GridType."""
    prefix = "Item" if element.tag == "DataItem" else element.tag
    plain_type = element.get("Type", default)
    return element.get(f"{prefix}Type", plain_type).casefold()


def parse_shape(text: str) -> tuple[int, ...]:
    return tuple(int(length) for length in text.split())


class Document:
    """One XDMF file. Arrays are read only when they are asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = ElementTree.parse(path).getroot()
        self._found: dict[str, list[Element]] = {}

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children with this tag, following includes and references within the file."""
        found = []
        for child in parent:
            if child.tag.endswith("}include"):
                found += [target for target in self._included(child) if target.tag == tag]
            elif child.tag == tag:
                found += self._resolved(child)
        return found

    def _included(self, include: Element) -> list[Element]:
        if include.get("href"):
            raise InputError(f"includes {include.get('href')}; read that file itself")
        pointer = include.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
        # ElementTree does not know tests such as /*[self::Topology], so all children are taken.
        xpath, wildcard, _ = pointer.partition("/*[")
        targets = self._find(xpath)
        if wildcard and targets:
            return list(targets[0])
        return targets

    def _resolved(self, element: Element) -> list[Element]:
        """The element itself or, if it is a reference, its target. A broken one gives nothing."""
        reference = element.get("Reference")
        if not reference:
            return [element]
        if reference == "XML":
            reference = element.text or ""
        return self._find(reference)[:1]

    def _find(self, xpath: str) -> list[Element]:
        """The elements at an XPath, as far as ElementTree knows XPath."""
        if xpath not in self._found:
            relative = "." + xpath.strip().removeprefix("/Xdmf")
            # Among those that pass a test, [1] is the first; ElementTree counts all siblings.
            self._found[xpath] = self.root.findall(relative.replace("][1]", "]"))
        return self._found[xpath]

    def array(self, item: Element) -> Array:
        """The values of a DataItem."""
        with reading(self.path, "XDMF"):
            require_memory(math.prod(_shape_of(item)), "one array")
            item_type = type_of(item, "uniform")
            if item_type == "uniform":
                return self._read(item, ())
            if item_type == "hyperslab":
                return self._read_hyperslab(item)
            if item_type == "function" and "JOIN" in item.get("Function", ""):
                columns = [self.array(part).ravel() for part in self.children(item, "DataItem")]
                return np.column_stack(columns)
            raise InputError(f"a DataItem of type {item_type} is not read; write plain arrays")

    def _read_hyperslab(self, item: Element) -> Array:
        selection, source = self.children(item, "DataItem")
        starts, strides, counts = self.array(selection).astype(int).reshape(3, -1)
        stops = starts + strides * counts
        key = tuple(slice(*ends) for ends in zip(starts, stops, strides, strict=True))
        return self._read(source, key)

    def _read(self, item: Element, key: tuple[slice, ...]) -> Array:
        """A part of a plain DataItem, from the XML itself, an HDF5 file or a binary file."""
        text = (item.text or "").strip()
        storage = item.get("Format", "XML").casefold()
        if storage == "xml":
            return np.array(text.split(), float).reshape(_shape_of(item))[key]
        if storage == "hdf":
            file_name, _, dataset_name = text.rpartition(":")
            return _read_hdf5(self._data_file(file_name), dataset_name, key)
        file = self._data_file(text)
        offset = int(item.get("Seek", 0))
        mapped = np.memmap(file, _binary_dtype(item), "r", offset, _shape_of(item))
        return np.array(mapped[key])

    def _data_file(self, name: str) -> Path:
        # A moved pair of files still names the folder that it was written in.
        without_folder = Path(name.replace("\\", "/")).name
        for candidate in (name, without_folder):
            file = self.path.parent / candidate
            if file.is_file():
                return file
        reason = f"keeps its numbers in {name}, which is not beside it"
        raise InputError(reason, path=self.path, code="not-found")


def _shape_of(item: Element) -> tuple[int, ...]:
    return parse_shape(item.get("Dimensions", "-1"))


def _read_hdf5(path: Path, name: str, key: tuple[slice, ...]) -> Array:
    import h5py

    with h5py.File(path, "r") as file:
        dataset = file[name]
        # A broadcast array takes no memory, and shows how much the key selects.
        require_memory(np.broadcast_to(0, dataset.shape)[key].size, name)
        return np.asarray(dataset[key])


def _binary_dtype(item: Element) -> str:
    number_type = item.get("NumberType", item.get("DataType", "Float")).casefold()
    byte_order = _BYTE_ORDERS.get(item.get("Endian", "").casefold(), "=")
    size = "1" if "char" in number_type else item.get("Precision", "4")
    return f"{byte_order}{_NUMBER_TYPES[number_type]}{size}"
