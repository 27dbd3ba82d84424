"""Gmsh's formats 2.2 and 4.1, as text and binary.

meshio keeps only one group for each element, and fails on files saved with all elements.
"""

import re
from collections.abc import Iterator

import numpy as np

from ..encoding import decoded
from ..model.meshing import UNTAGGED
from ..parallel import Array
from .contents import Block, Contents
from .gmsh_numbers import Numbers, Sections

# By shape, the number of nodes of each of Gmsh's element types.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "wedge": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {code: (shape, n) for shape, types in _NODES.items() for code, n in types.items()}
_Groups = dict[tuple[int, int], list[int]]


def read_gmsh(data: bytes) -> Contents:
    """Parse a file's bytes. A damaged file raises `ValueError`."""
    sections = Sections(data)
    if sections.version.startswith("2"):
        numbers, points = _nodes_2(sections)
        blocks = list(_elements_2(sections))
    elif sections.version == "4.1":
        numbers, points = _nodes_4(sections.numbers("Nodes"))
        blocks = list(_elements_4(sections.numbers("Elements"), _groups_4(sections)))
    else:
        raise ValueError(f"its format is {sections.version}, not 2.2 or 4.1")
    order = np.argsort(numbers)
    ascending = numbers[order]

    def rows(nodes: Array) -> Array:
        places = np.searchsorted(ascending, nodes)
        if (places >= len(order)).any() or (ascending[places] != nodes).any():
            raise ValueError("an element refers to a node that is not listed")
        return order[places]

    blocks = [Block(block.shape, rows(block.nodes), block.tags) for block in blocks]
    return Contents(points, blocks, _names(sections.body("PhysicalNames") or b""))


def _names(body: bytes) -> dict[tuple[int, str], int]:
    entries = re.findall(r'^\s*(\d)\s+-?(\d+)\s+"(.*)"', decoded(body), re.MULTILINE)
    return {(int(dimension), name): int(tag) for dimension, tag, name in entries}


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise ValueError(f"it has elements of the unknown type {code}")
    return _TYPES[code]


def _nodes_2(sections: Sections) -> tuple[Array, Array]:
    count, numbers = sections.counted("Nodes")
    return numbers.numbered_points(count)


def _elements_2(sections: Sections) -> Iterator[Block]:
    left, numbers = sections.counted("Elements")
    while left > 0:
        if sections.is_binary:  # a header, then rows of number, tags and nodes
            code, count, tag_count = numbers.peek(3)
            shape, nodes = _element_type(code)
            width = 1 + tag_count + nodes
            if count == 1:  # Gmsh itself repeats the header for each element
                table = numbers.similar_rows(3 + width, slice(0, 3), left)[:, 4:]
            else:
                table = numbers.ints(3 + count * width)[3:].reshape(count, width)[:, 1:]
        else:  # rows of number, type, tag count, tags and nodes
            _, code, tag_count = numbers.peek(3)
            shape, nodes = _element_type(code)
            table = numbers.similar_rows(3 + tag_count + nodes, slice(1, 3), left)[:, 3:]
        if tag_count < 0:
            raise ValueError("an element has a negative number of tags")
        tags = np.abs(table[:, 0]) if tag_count else np.zeros(len(table), int)
        yield Block(shape, table[:, tag_count:], np.where(tags == 0, UNTAGGED, tags))
        left -= len(table)


def _groups_4(sections: Sections) -> _Groups:
    """The physical groups of each entity."""
    groups: _Groups = {}
    for section in ("Entities", "PartitionedEntities"):
        if sections.body(section) is None:
            continue
        numbers, partitioned = sections.numbers(section), section != "Entities"
        if partitioned:
            numbers.ints(2 * numbers.sizes(2)[1])
        for dimension, count in enumerate(numbers.sizes(4)):
            for _ in range(count):
                entity, parent_dimension = int(numbers.ints(1)[0]), dimension
                if partitioned:
                    parent_dimension = numbers.ints(2)[0]
                    numbers.listed_ints()
                numbers.floats(6 if dimension else 3)
                tags = np.abs(numbers.listed_ints()).tolist()
                # The interface between two partitions carries its parent's tags.
                groups[dimension, entity] = tags if parent_dimension == dimension else []
                if dimension:
                    numbers.listed_ints()
    return groups


def _nodes_4(numbers: Numbers) -> tuple[Array, Array]:
    nodes, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(numbers.sizes(4)[0]):
        dimension, _, parametric = numbers.ints(3).tolist()
        count, width = int(numbers.sizes(1)[0]), 3 + dimension * bool(parametric)
        nodes.append(numbers.sizes(count))
        points.append(numbers.floats(count * width).reshape(count, width)[:, :3])
    return np.concatenate(nodes), np.concatenate(points)


def _elements_4(numbers: Numbers, groups: _Groups) -> Iterator[Block]:
    for _ in range(numbers.sizes(4)[0]):
        dimension, entity, code = numbers.ints(3).tolist()
        (shape, nodes), count = _element_type(code), int(numbers.sizes(1)[0])
        table = numbers.sizes(count * (1 + nodes)).reshape(count, 1 + nodes)
        for tag in groups.get((dimension, entity)) or [UNTAGGED]:
            yield Block(shape, table[:, 1:], np.full(count, tag))
