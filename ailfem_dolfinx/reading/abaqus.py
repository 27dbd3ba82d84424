"""Abaqus input files, with their parts, instances, sets and surfaces."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..encoding import as_utf8, decoded
from ..errors import ProblemError
from ..model.meshing import UNTAGGED
from ..parallel import Array
from .contents import Block, Contents, rows_of, side_of

_DEEPEST_INCLUDE = 8
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys([8, 20, 27], "hexahedron")
_FLAT = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_UNSUPPORTED = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


@dataclass
class _Card:
    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)

    def numbers(self, kind: type = int) -> Array:
        return np.array([cell for row in self.rows for cell in row], kind)


@dataclass
class _Body:
    """An instance of a part, or the model outside all parts: its points' and elements' numbers."""

    first_point: int
    node_numbers: Array
    elements: list[tuple[str, Array, Array]] = field(default_factory=list)

    def points(self, numbers: Array) -> Array:
        return self.first_point + rows_of(self.node_numbers, numbers)


# A set's members: a body, and numbers in it.
_Members = list[tuple[_Body, Array]]


def read_abaqus(path: Path) -> Contents:
    """Element sets become regions. Surfaces, and node sets on the outside, become boundaries."""
    return _Deck(list(_cards(path, 0))).contents


def _cards(path: Path, depth: int) -> Iterator[_Card]:
    cards: list[_Card] = []
    text = re.sub(r"\r\n?", "\n", decoded(as_utf8(path.read_bytes())))
    for line in _lines(text, path, depth):
        cells = [cell.strip() for cell in line.split(",")]
        if line.startswith("*"):
            pairs = (cell.partition("=") for cell in cells[1:])
            options = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
            cards.append(_Card(" ".join(cells[0][1:].upper().split()), options))
        elif cards:
            while cells and not cells[-1]:
                cells.pop()
            cards[-1].rows.append([cell.strip('"') or "0" for cell in cells])
    yield from cards


def _lines(text: str, path: Path, depth: int) -> Iterator[str]:
    text = re.sub(r"(?m)^(\*[^*].*,) *\n(?=[^*\n]*=)", r"\1", text)  # a keyword line goes on
    for line in map(str.strip, text.split("\n")):
        name = re.search(r"(?i)\bINPUT\s*=\s*\"?([^\",]+)", line) if line.startswith("*") else None
        if line and not line.startswith("**"):
            if not line.upper().startswith("*INCLUDE"):
                yield line
            if name is not None:
                included = path.parent / name[1].strip().replace("\\", "/")
                if depth >= _DEEPEST_INCLUDE or not included.is_file():
                    raise ProblemError(
                        f"It includes '{included}', which is missing or includes itself. Put it "
                        "beside the file."
                    )
                inner = re.sub(r"\r\n?", "\n", decoded(as_utf8(included.read_bytes())))
                yield from _lines(inner, included, depth + 1)


class _Deck:
    def __init__(self, cards: list[_Card]) -> None:
        self.contents = Contents(np.zeros((0, 3)), [], first_own_tag=1)
        self._bodies: dict[str, _Body] = {}
        self._sets: dict[tuple[str, str], _Members] = {}  # by kind and qualified name
        self._groups: list[tuple[str, str, _Members, int | None]] = []
        parts, instances, rest = _nested(cards)
        placed = [(i, parts.get(i.options.get("PART", "").upper()), own) for i, own in instances]
        for card, part, own in placed or [
            (_Card("", {"NAME": name}), p, []) for name, p in parts.items()
        ]:
            if part is None:
                raise ValueError("an instance refers to a part that is not listed")
            self._add_body(card.options.get("NAME", "").upper(), part + own, card.rows)
        self._add_body("", rest, [])
        self._add_groups()

    def _add_body(self, name: str, cards: list[_Card], placement: list[list[str]]) -> None:
        rows = [row for card in cards if card.keyword == "NODE" for row in card.rows]
        table = np.array([[*row, "0", "0", "0"][:4] for row in rows], float).reshape(-1, 4)
        body = self._bodies[name] = _Body(len(self.contents.points), table[:, 0].astype(int))
        self.contents.points = np.vstack([self.contents.points, _placed(table[:, 1:], placement)])
        for card in cards:
            if (
                card.keyword in _UNSUPPORTED
                or (card.keyword == "SYSTEM" and card.rows)
                or (card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R")
            ):
                raise ProblemError(
                    f"It makes or moves its mesh by *{card.keyword}. Import it into Abaqus/CAE, "
                    "and write the input file from there."
                )
            if card.keyword == "NODE":
                numbers = np.array([row[0] for row in card.rows], int)
                self._define("NSET", name, card, [(body, numbers)])
            elif card.keyword == "ELEMENT":
                self._define("ELSET", name, card, [(body, self._add_elements(body, card))])
            elif card.keyword in ("NSET", "ELSET"):
                self._define(card.keyword, name, card, self._listed(card, name))
            elif card.keyword == "SURFACE":
                self._add_surface(card, name)

    def _add_elements(self, body: _Body, card: _Card) -> Array:
        shape, count = _element_type(card.options.get("TYPE", "").upper(), card)
        table = card.numbers().reshape(-1, count + 1)
        nodes = body.points(table[:, 1:])
        nodes = nodes[:, [0, -1]] if shape == "line" else nodes
        body.elements.append((shape, table[:, 0], nodes))
        self.contents.blocks.append(Block(shape, nodes, np.full(len(nodes), UNTAGGED)))
        return table[:, 0]

    def _define(self, kind: str, scope: str, card: _Card, members: _Members) -> None:
        if name := card.options.get(kind):
            self._sets.setdefault((kind, f"{scope}.{name}".upper()), []).extend(members)
            if "INTERNAL" not in card.options:
                self._groups.append((kind, name, members, None))

    def _listed(self, card: _Card, scope: str) -> _Members:
        scope = card.options.get("INSTANCE", scope).upper()
        if "GENERATE" in card.options:
            ranges = [[*map(int, row), 1][:3] for row in card.rows]
            if any(not 0 <= (b - a) // max(step, 1) < 10**8 for a, b, step in ranges):
                raise ValueError("a set's range is empty or too long")
            return [(self._bodies[scope], np.arange(a, b + 1, step)) for a, b, step in ranges]
        cells = [cell for row in card.rows for cell in row]
        members = [(self._bodies[scope], np.array([c for c in cells if c.isdigit()], int))]
        return members + [
            m for c in cells if not c.isdigit() for m in self._find(card.keyword, scope, c)
        ]

    def _find(self, kind: str, scope: str, name: str) -> _Members:
        """The members of `number`, `set`, `instance.number` or `instance.set`."""
        owner, _, last = name.upper().rpartition(".")
        if last.isdigit() and (owner or scope) in self._bodies | {"": None}:
            return [(self._bodies[owner or scope], np.array([int(last)]))]
        for key in (f"{scope}.{name}", name):
            if (kind, key.upper()) in self._sets:
                return list(self._sets[kind, key.upper()])
        raise ValueError(f"it refers to the set {name}, which is not listed")

    def _add_surface(self, card: _Card, scope: str) -> None:
        kind = {"ELEMENT": "ELSET", "NODE": "NSET"}.get(card.options.get("TYPE", "ELEMENT").upper())
        for name, *rest in card.rows if kind and "COMBINE" not in card.options else ():
            assert kind is not None
            side = re.fullmatch(r"[SE]([1-6])", rest[0].upper()) if rest else None
            members, title = self._find(kind, scope, name), card.options.get("NAME", "")
            if kind == "NSET" or side or not rest:  # without a side, all outer ones are meant
                self._groups.append((kind, title, members, int(side[1]) if side else 0))

    def _add_groups(self) -> None:
        node_sets: dict[str, list[Array]] = {}
        for kind, name, members, side in self._groups:
            for body, numbers in members:
                if kind == "NSET":
                    known = numbers[np.isin(numbers, body.node_numbers)]
                    node_sets.setdefault(name, []).append(body.points(known))
                    continue
                for shape, listed, nodes in body.elements:
                    chosen = nodes[np.isin(listed, numbers)]
                    if side == 0:
                        node_sets.setdefault(name, []).append(chosen.ravel())
                    elif len(chosen) and shape in ("line", "triangle", "tetra"):
                        found = (shape, chosen) if side is None else side_of(shape, chosen, side)
                        self.contents.add_group(name, *found)
        for name, rows in node_sets.items():
            # Abaqus/CAE writes a node set beside each element set, and under the same name.
            if name not in (known for _, known in self.contents.names):
                self.contents.add_node_group(name, np.concatenate(rows))


def _nested(
    cards: list[_Card],
) -> tuple[dict[str, list[_Card]], list[tuple[_Card, list[_Card]]], list[_Card]]:
    """The cards of each part, those of each instance, and the others."""
    parts: dict[str, list[_Card]] = {}
    instances: list[tuple[_Card, list[_Card]]] = []
    rest: list[_Card] = []
    current, opened = rest, []
    for card in cards:
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            opened.append(card.keyword)
        if card.keyword == "PART":
            current = parts[card.options.get("NAME", "").upper()] = []
        elif card.keyword == "INSTANCE":
            instances.append((card, current := []))
        elif opened and card.keyword == f"END {opened[-1]}":
            current, _ = rest, opened.pop()
        else:
            current.append(card)
    if opened:
        raise ValueError(f"it ends inside a *{opened[-1].title()}")
    return parts, instances, rest


def _placed(points: Array, placement: list[list[str]]) -> Array:
    """An instance is shifted, and then turned about an axis through two points."""
    shift, *turn = [np.array([*row, "0", "0"], float) for row in placement] or [np.zeros(3)]
    points = points + shift[:3]
    for row in turn[:1]:
        axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
        points = row[:3] + Rotation.from_rotvec(axis * row[6], degrees=True).apply(points - row[:3])
    return points


def _element_type(name: str, card: _Card) -> tuple[str, int]:
    """The shape, and the number of nodes."""
    if solid := re.fullmatch(r"(?:[A-Z]*C|Q)3D(\d+)[A-Z0-9]*", name):
        count = int(solid[1])
        return _SOLIDS.get(count, name), count
    flat = re.fullmatch(r"(?:[A-Z]*(?:PS|PE|PEG|AX|C2D|M3D|R3D)|D?S|STRI|SC)(\d)[A-Z0-9]*", name)
    if flat:
        return _FLAT.get(int(flat[1]), name), int(flat[1])
    count = len(card.rows[0]) - 1 if card.rows else 2
    is_line = re.fullmatch(r"(?:T[23]D|D?C+1D|R2D|R?B|PIPE)\d[A-Z0-9]*", name)
    return "line" if is_line else "vertex" if count == 1 else name, count
