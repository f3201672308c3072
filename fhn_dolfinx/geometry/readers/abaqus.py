"""Abaqus input: parts, their instances, sets and surfaces. meshio lacks most element names.

Element sets and surfaces become tags, numbered from 1 as they appear. Node sets follow.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ...errors import located
from ..arrays import Block, MeshFile
from ..shapes import entity_keys
from .abaqus_cards import Card, cards_of, element_kind
from .ordering import by_position
from .scanning import Labels, integers, not_read, numbers, truncated
from .sides import Sided, side_blocks

_FACES = {
    "interval": ["0", "1"],
    "triangle": ["01", "12", "20"],
    "quadrilateral": ["01", "12", "23", "30"],
    "tetrahedron": ["012", "031", "132", "230"],
    "hexahedron": ["0123", "4765", "0451", "1562", "2673", "3740"],
}
_NONE = np.empty(0, np.int64)


@dataclass
class _Scope:
    """An instance, or what stands outside all. Each has labels of its own."""

    name: str
    cards: list[Card]
    placing: list[str] = field(default_factory=list)


def _scopes(cards: list[Card]) -> list[_Scope]:
    """The outer one comes last, since it may name the others."""
    parts: dict[str, list[Card]] = {}
    instances, outer = [], _Scope("", [])
    current = outer.cards
    for card in cards:
        if card.keyword == "PART":
            current = parts[card.required("NAME").upper()] = []
        elif card.keyword == "INSTANCE":
            if (part := card.required("PART")).upper() not in parts:
                raise truncated(f"an instance names the part {part}, which is not there")
            instances.append(_Scope(card.required("NAME"), [*parts[part.upper()]], card.lines))
            current = instances[-1].cards
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outer.cards
        else:
            current.append(card)
    count = Counter(card.keyword for card in cards)
    for keyword in ("PART", "INSTANCE", "ASSEMBLY"):
        if count[keyword] != count[f"END{keyword}"]:
            raise truncated(f"*{keyword} has no end")
    return [*(instances or [_Scope(name, own) for name, own in parts.items()]), outer]


def _cartesian(x: np.ndarray, system: str) -> np.ndarray:
    if system not in ("R", "C", "S"):
        raise not_read(f"*NODE, SYSTEM={system}")
    if system == "R":
        return x
    around, up = np.radians(x[:, 1:].T)
    radius, z = (x[:, 0], x[:, 2]) if system == "C" else x[:, 0] * [np.cos(up), np.sin(up)]
    return np.column_stack([radius * np.cos(around), radius * np.sin(around), z])


def _frame(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """Of *SYSTEM: its origin, and its axes as rows."""
    if not card.lines:
        return np.zeros(3), np.eye(3)
    rows = card.padded(6)
    origin, along = rows[0, :3], rows[0, 3:] - rows[0, :3]
    if len(next(card.words())) <= 3:
        return origin, np.eye(3)
    normal = np.cross(along, rows[1, :3] - origin) if len(rows) > 1 else np.array([0.0, 0, 1])
    across = np.cross(normal, along)
    axes = np.array([np.cross(across, normal), across, normal])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _placed(points: np.ndarray, lines: list[str]) -> np.ndarray:
    """An instance is shifted, and then turned about the axis from a to b, by degrees."""
    rows = Card("INSTANCE", {}, lines).padded(7)
    if len(rows) > 2 or rows[:1, 3:].any():
        raise truncated("an instance has more than a shift and a turn")
    points = points + rows[:1, :3].sum(axis=0)
    if len(rows) < 2 or not rows[1, 6]:
        return points
    from scipy.spatial.transform import Rotation  # slow to load

    a, b, angle = np.split(rows[1], [3, 6])
    turn = Rotation.from_rotvec((b - a) / np.linalg.norm(b - a) * angle, degrees=True)
    return a + (points - a) @ turn.as_matrix().round(15).T


class _Body:
    """A scope's nodes and cells. Its sets hold places in the whole model's lists of them."""

    def __init__(self, scope: _Scope, first_node: int, first_cell: int) -> None:
        self.first = {"NSET": first_node, "ELSET": first_cell}
        labels, points, (origin, axes) = [_NONE], [np.empty((0, 3))], (np.zeros(3), np.eye(3))
        tables, cell_labels = [], [_NONE]
        for card in scope.cards:
            if card.keyword == "SYSTEM":
                origin, axes = _frame(card)
            elif card.keyword == "NODE":
                rows, system = card.padded(4), card.parameters.get("SYSTEM", "R").upper()
                labels.append(integers(rows[:, 0]))
                points.append(origin + _cartesian(rows[:, 1:], system) @ axes)
            elif card.keyword == "ELEMENT" and (
                kind := element_kind(card.required("TYPE").upper())
            ):
                rows = card.records(1 + kind[1])
                tables.append(
                    (kind[0], rows[:, [1, 3, 2]] if kind == ("interval", 3) else rows[:, 1:])
                )
                cell_labels.append(rows[:, 0])
        self.points = _placed(np.concatenate(points), scope.placing)
        self.labels = {
            "NSET": Labels(np.concatenate(labels)),
            "ELSET": Labels(np.concatenate(cell_labels)),
        }
        self.labels["NSET"].check_distinct("node")
        self.labels["ELSET"].check_distinct("element")
        self.cells: list[Sided] = [
            (self.places("NSET", nodes, kept=True), shape, _FACES[shape]) for shape, nodes in tables
        ]
        self.sets: dict[tuple[str, str], np.ndarray] = {}

    def places(self, kind: str, labels: np.ndarray, *, kept: bool = False) -> np.ndarray:
        """Labels that are not there, as those of springs, are left out; or else `kept` as −1."""
        found = self.labels[kind].positions(labels)
        places = np.where(found < 0, -1, found + self.first[kind])
        return places if kept else places[found >= 0]


class _Model:
    def __init__(self, scopes: list[_Scope]) -> None:
        self._bodies: dict[str, _Body] = {}
        self.cells: list[Sided] = []
        nodes = 0
        for scope in scopes:
            with located(scope.name or "outside the parts"):
                body = _Body(scope, nodes, sum(len(own) for own, _, _ in self.cells))
            self._bodies[scope.name.upper()] = body
            nodes, self.cells = nodes + len(body.points), self.cells + body.cells
        self.points = np.concatenate([body.points for body in self._bodies.values()])

    @cached_property
    def blocks(self) -> list[Block]:
        return [Block(shape, by_position(shape, self.points, own)) for own, shape, _ in self.cells]

    def _members(self, body: _Body, kind: str, words: list[str]) -> np.ndarray:
        """Of labels and names of sets, each perhaps after an instance's name and a dot."""
        parts = [body.places(kind, integers(numbers(" ".join(filter(str.isdigit, words)))))]
        for word in (word.upper() for word in words if word and not word.isdigit()):
            prefix, _, name = word.replace('"', "").rpartition(".")
            owner, name = (
                (body, word)
                if (kind, word) in body.sets
                else (self._bodies.get(prefix, body), name)
            )
            if name.isdigit():
                parts.append(owner.places(kind, np.array([int(name)])))
            elif (kind, name) in owner.sets:
                parts.append(owner.sets[kind, name])
            else:
                raise truncated(f"the set {word[:40]} is used before it is there")
        return np.concatenate(parts)

    def _set(self, body: _Body, card: Card, kind: str) -> np.ndarray:
        if card.keyword in ("NODE", "ELEMENT"):
            known = card.keyword == "NODE" or element_kind(card.required("TYPE").upper())
            width = known[1] + 1 if isinstance(known, tuple) else 0
            labels = card.records(width)[:, 0] if width else integers(card.padded(1)[:, 0])
            return body.places(kind, labels) if known else _NONE
        if (instance := card.parameters.get("INSTANCE", "").upper()) not in self._bodies:
            raise truncated(f"a set names the instance {instance}, which is not there")
        body = self._bodies[instance] if instance else body
        if kind == "NSET" and "ELSET" in card.parameters:
            cells = self._members(body, "ELSET", [card.parameters["ELSET"]])
            return np.concatenate([_NONE, *(b.nodes.ravel() for b in self._of_cells(cells))])
        if "GENERATE" in card.parameters:
            spans = (body.labels[kind].within(*row) for row in integers(card.padded(3)).tolist())
            return body.places(kind, np.concatenate([_NONE, *spans]))
        return self._members(body, kind, [word for words in card.words() for word in words])

    def _of_cells(self, cells: np.ndarray) -> Iterator[Block]:
        cells, start = np.unique(cells), 0
        for block in self.blocks:
            low, high = np.searchsorted(cells, [start, start + len(block.nodes)])
            if high > low:
                yield Block(block.shape, block.nodes[cells[low:high] - start])
            start += len(block.nodes)

    def _surface(self, body: _Body, card: Card) -> Iterator[Block]:
        by_side: dict[str, list[str]] = {}
        for name, side, *_ in ([*words, ""] for words in card.words()):
            by_side.setdefault(side.upper(), []).append(name)
        for side, names in by_side.items():
            cells = self._members(body, "ELSET", names)
            if number := re.fullmatch(r"(?:S|E|END)(\d)", side):
                yield from side_blocks(self.cells, cells, np.full(len(cells), int(number[1]) - 1))
            elif side in ("", "SPOS", "SNEG"):
                solids = self._free_sides(cells) if not side else []
                yield from solids or self._of_cells(cells)
            else:
                raise not_read(f"the side {side[:20]} of a surface")

    def _free_sides(self, cells: np.ndarray) -> list[Block]:
        """Those of these solid cells that no other cell shares."""

        def sides(chosen: np.ndarray) -> Iterator[Block]:
            start = 0
            for nodes, shape, faces in self.cells:
                own = chosen[(chosen >= start) & (chosen < start + len(nodes))] - start
                if shape in ("tetrahedron", "hexahedron") and len(own):
                    numbers = np.tile(np.arange(len(faces)), len(own))
                    yield from side_blocks([(nodes, shape, faces)], own.repeat(len(faces)), numbers)
                start += len(nodes)

        every = sides(np.arange(sum(len(nodes) for nodes, _, _ in self.cells)))
        keys = [np.empty(0, np.uint64), *(entity_keys(b.shape, b.nodes) for b in every)]
        distinct, users = np.unique(np.concatenate(keys), return_counts=True)
        free = distinct[users == 1]
        return [
            b.rows(np.isin(entity_keys(b.shape, b.nodes), free)) for b in sides(np.unique(cells))
        ]

    def groups(self, scope: _Scope) -> Iterator[tuple[str, bool, list[Block]]]:
        """Of each set and surface: its name, whether it is one of nodes, and its cells."""
        body = self._bodies[scope.name.upper()]
        for card in scope.cards:
            kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
            kind_of_surface = card.parameters.get("TYPE", "ELEMENT").upper()
            if kind in ("NSET", "ELSET") and (card.keyword == kind or kind in card.parameters):
                name, places = card.required(kind), self._set(body, card, kind)
                key = kind, name.upper()
                body.sets[key] = np.union1d(body.sets.get(key, _NONE), places)
                points = [Block("point", np.unique(places)[:, None])]
                yield name, kind == "NSET", points if kind == "NSET" else [*self._of_cells(places)]
            elif kind == "SURFACE" and kind_of_surface == "ELEMENT":
                yield card.required("NAME"), False, [*self._surface(body, card)]
            elif kind == "SURFACE" and kind_of_surface == "NODE":
                places = self._members(body, "NSET", [words[0] for words in card.words()])
                yield card.required("NAME"), True, [Block("point", places[:, None])]


def read(path: Path) -> MeshFile:
    scopes = _scopes(cards_of(path))
    model = _Model(scopes)
    # Names that start with _ are CAE's own helpers.
    found = [
        (scope.name, *group)
        for scope in scopes
        for group in model.groups(scope)
        if group[0][0] != "_"
    ]
    users = Counter(name for _, name in {(scope, name.upper()) for scope, name, _, _ in found})
    groups: dict[str, tuple[str, bool, list[Block]]] = {}
    for scope, name, of_nodes, blocks in sorted(found, key=lambda group: group[2]):
        full = f"{scope}.{name}" if scope and users[name.upper()] > 1 else name
        # CAE gives each set of cells a set of nodes with the same name.
        if groups.setdefault(full.upper(), (full, of_nodes, []))[1] == of_nodes:
            groups[full.upper()][2].extend(blocks)
    file = MeshFile(model.points, [*model.blocks])
    for tag, (name, _, blocks) in enumerate(groups.values(), 1):
        for block in (block for block in blocks if len(block.nodes)):
            file.blocks.append(Block(block.shape, block.nodes, np.full(len(block.nodes), tag)))
            file.names[block.dimension, tag] = name
    return file
