"""XDMF's references and data items. Each rank reads its own rows of the HDF5 data."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

from mpi4py import MPI

import h5py
import numpy as np

from ...errors import InputError
from ...parallel import share_of
from ...process.text import read_bytes, read_text
from ..arrays import NO_TAG
from .scanning import Scanner, integers, not_read, numbers, truncated
from .xml_tree import parsed, selected

_LONGEST_CHAIN = 20  # of references


class Document:
    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._folder, self.comm = path.parent, comm
        self.root = parsed(read_text(path))

    def children(self, parent: Element, tag: str) -> list[Element]:
        """With what it includes, and with references followed."""
        found: list[Element] = []
        for child in parent:
            if child.tag.endswith("}include"):
                other = child.get("href")
                root = parsed(read_text(self._beside(other))) if other else self.root
                included = [x for x in selected(root, child.get("xpointer", "/*")) if x.tag == tag]
                # DOLFINx points at the geometry of all grids, and means the first.
                found += included[: 1 if tag in ("Geometry", "Topology") else None]
            elif child.tag == tag:
                found.append(child)
        return [self._resolved(element) for element in found]

    def item(self, parent: Element) -> Element:
        if not (items := self.children(parent, "DataItem")):
            raise truncated(f"a {parent.tag} has no data")
        return items[0]

    def _resolved(self, element: Element) -> Element:
        for _ in range(_LONGEST_CHAIN):
            if (reference := element.get("Reference")) is None:
                return element
            element = selected(
                self.root, (element.text or "") if reference == "XML" else reference
            )[0]
        raise truncated("its references run in a circle")

    def rows(self, item: Element, width: int, *, whole: bool = False) -> np.ndarray:
        """This rank's share of a data item, or the `whole`, as a table of the given width."""
        kind = item.get("ItemType") or item.get("Type") or "Uniform"
        form, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        if kind.lower() != "uniform" or form not in ("XML", "HDF", "BINARY"):
            raise not_read(f"a DataItem of the kind {kind} in the format {form}")
        comm = MPI.COMM_SELF if whole else self.comm
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            with h5py.File(self._beside(name), "r", locking=False) as file:
                if not isinstance(data := file.get(dataset), h5py.Dataset):
                    raise truncated(f"{name} has no dataset {dataset}")
                if data.shape[1:] == (width,):
                    return _native(data[share_of(comm, len(data))])
                values = _native(data[()]).ravel()
        else:
            values = self._listed(item, form, text)
        if width < 1 or len(values) % width:
            raise truncated(f"{len(values)} numbers make no rows of {width}")
        table = values.reshape(-1, width)
        return table[share_of(comm, len(table))]

    def _listed(self, item: Element, form: str, text: str) -> np.ndarray:
        declared = (item.get("NumberType") or item.get("DataType") or "").lower()
        # DOLFINx declares no type for its tags.
        number_type = declared or (
            "int" if form == "XML" and not re.search("[.a-zA-Z]", text) else "float"
        )
        size = 1 if "char" in number_type else item.get("Precision", 4)
        kind = f"{'f' if number_type == 'float' else 'u' if number_type[0] == 'u' else 'i'}{size}"
        if form == "XML":
            scanner = Scanner(numbers(text))
            values = scanner.take(math.prod(dimensions(item)), "f8")
            scanner.finish("the size that a DataItem announces")
            return values if kind[0] == "f" else _whole(values)
        if item.get("Compression", "Raw") != "Raw":
            raise not_read(f"binary data with the compression {item.get('Compression')}")
        data = read_bytes(self._beside(text))[int(item.get("Seek", 0)) :]
        return Scanner(data, ">" if item.get("Endian") == "Big" else "<").take(
            math.prod(dimensions(item)), kind
        )

    def _beside(self, name: str) -> Path:
        path = self._folder / name.strip()
        if not path.is_file():
            raise InputError(f"its companion file {name} is missing. Put it in the same folder.")
        return path


def dimensions(item: Element) -> list[int]:
    if not (listed := integers(numbers(item.get("Dimensions", ""))).tolist()):
        raise truncated("a DataItem has no Dimensions")
    return listed


def _whole(values: np.ndarray) -> np.ndarray:
    """Old DOLFIN leaves the largest `size_t` on what is not marked."""
    return _native(np.where(values < 2**63, integers(np.where(values < 2**63, values, 0)), NO_TAG))


def _native(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint64:
        return np.where(values < 2**63, values.astype(np.int64), NO_TAG)
    return values.astype(float if values.dtype.kind == "f" else np.int64)
