"""Makes a `.geo` file safe to run. It is a program, and Gmsh lets it run any shell command.

Gmsh never sees the user's files. It gets one text without comments, with all includes in their
places, so that it runs exactly what was checked here.
"""

import re
import shutil
from pathlib import Path

from ..encoding import as_utf8, decoded
from ..errors import ProblemError, printable

CAD_FILES = (".step", ".stp", ".brep", ".iges", ".igs")
_LARGEST, _DEEPEST, _LONGEST_STRING = 2**24, 10, 1000
_TOKEN = re.compile(
    r"""(?P<blank>\s+|//[^\n]*|/\*.*?\*/)|(?P<text>"[^"]*"|'[^']*')"""
    r"|(?P<other>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[A-Za-z_]\w*|[!-~])",
    re.DOTALL | re.ASCII,
)
_RUNS_PROGRAMS = """System SystemCall NonBlockingSystemCall OnelabRun Solver ExternalProcess Plugin
StringToName S2N Parse"""
_READS = ("Include", "Merge", "MergeWithBoundingBox", "ShapeFromFile")
_WRITES = ("Save", "Print", "CreateDir")
_FORBIDDEN = re.compile("|".join([*_RUNS_PROGRAMS.split(), *_READS, *_WRITES]))
# Gmsh skips to these words without always minding quotes.
_LANDING_PLACES = re.compile("Return|EndIf|EndFor|Else")


def checked_script(path: Path, folder: Path) -> str:
    """The script's text. CAD files that it names are copied into the folder where it will run."""
    text = _checked(path, folder, 0, [_LARGEST])
    strings = "\n".join(match["text"] or "" for match in _TOKEN.finditer(text))
    if _FORBIDDEN.search(strings) and (word := _LANDING_PLACES.search(strings)):
        raise ProblemError(f"A string in it holds '{word[0]}', and may hide a command. Reword it.")
    return text


def copied(path: Path, folder: Path) -> str:
    """The name of a CAD file's copy. Gmsh would run a file of options beside the original."""
    name = f"shape{len(list(folder.iterdir()))}{path.suffix.lower()}"
    try:
        shutil.copyfile(path, folder / name)
    except OSError as error:
        raise ProblemError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None
    return name


def _checked(path: Path, folder: Path, depth: int, bytes_left: list[int]) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(bytes_left[0] + 1)
    except OSError as error:
        raise ProblemError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None
    bytes_left[0] -= len(data) + 1000
    if bytes_left[0] < 0 or depth > _DEEPEST:
        raise ProblemError("With its includes it exceeds 16 MB, or includes itself. Simplify it.")
    tokens, gaps = _tokens(re.sub(r"\r\n?", "\n", decoded(as_utf8(data))), path)
    for i, token in enumerate(tokens):
        if token in _RUNS_PROGRAMS.split() or (
            token in ("Printf", "Warning", "Error") and _redirects(tokens, i)
        ):
            raise ProblemError(
                f"'{path.name}' uses {token}, with which it could run programs or write files. "
                "Remove that, or run the file in Gmsh yourself and read the mesh with read_mesh."
            )
        if token in _WRITES and tokens[i + 1] != ".":  # the mesh goes elsewhere
            end = [*tokens, ";"].index(";", i)
            tokens[i : end + 1] = [""] * len(tokens[i : end + 1])
        elif token in _READS:
            first = i + 1 + (token == "ShapeFromFile")
            name, closing = [*tokens[first : first + 2], "", ""][:2]
            if name[:1] not in ('"', "'") or closing not in (";", ")", "]", ","):
                raise ProblemError(f"{token} in '{path.name}' needs a plain file name in quotes.")
            other = path.parent / name[1:-1].replace("\\", "/")
            if other.suffix.lower() in CAD_FILES and token != "Include":
                tokens[first] = f'"{copied(other, folder)}"'
            elif token == "Include" or (other.suffix.lower() == ".geo" and token == "Merge"):
                inner = _checked(other, folder, depth + 1, bytes_left)
                tokens[i : i + 3] = [" " + inner.replace("\n", " ") + " ", "", ""]
            else:
                raise ProblemError(
                    f"'{path.name}' merges '{printable(other.name)}'. Only .geo, STEP, BREP and "
                    "IGES files are known to be safe; run it in Gmsh yourself, and use read_mesh."
                )
    return "".join(gap + token for gap, token in zip(gaps, tokens, strict=True)) + "\n"


def _tokens(text: str, path: Path) -> tuple[list[str], list[str]]:
    """The tokens, and the white space before each. Lines keep their numbers."""
    tokens, gaps, position = [], [""], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        is_open = (
            match is None
            or match["other"] in ('"', "'")
            or text.startswith("/*", position) != bool(match["blank"] and match[0].startswith("/*"))
        )
        if (
            match is None
            or is_open
            or "\0" in match[0]
            or len((match["text"] or "").encode()) > _LONGEST_STRING
        ):
            line = text.count("\n", 0, position) + 1
            raise ProblemError(
                f"Line {line} of '{path.name}' has a stray character, or a string or a comment "
                "that does not end. Correct it."
            )
        if match["blank"]:
            gaps[-1] += "\n" * match[0].count("\n") or " "
        else:
            tokens.append(match[0])
            gaps.append("")
        position = match.end()
    return [*tokens, ""], gaps


def _redirects(tokens: list[str], start: int) -> bool:
    """Whether a `>` follows the brackets of this statement."""
    depth = 0
    for token in tokens[start + 1 : [*tokens, ";"].index(";", start)]:
        depth += (token in "([") - (token in ")]")
        if token == ">" and depth <= 0:
            return True
    return False
