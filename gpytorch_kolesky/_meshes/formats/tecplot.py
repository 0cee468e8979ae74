"""Tecplot's text files: any number of finite-element or ordered zones. A zone's title names its cells."""

import math
import re

import numpy as np

from ..cells import SHAPES, Array, Index, grid_cells
from ..contents import Contents, UnsupportedError
from ..source import Source, integers, parsed

_RECORD = "TITLE|FILETYPE|VARIABLES|ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA"
_QUOTED = r'"(?:\\.|[^"\\])*"'
_OPTION = re.compile(rf"[\s,]*(?i:AUXDATA\s+)?([A-Za-z][\w.]*)\s*=\s*({_QUOTED}|\([^)]*\)|[^\s,]+)")
_ELEMENTS = {"LINESEG": "line", "TRIANGLE": "triangle", "QUADRILATERAL": "quad"}
_ELEMENTS |= {"TETRAHEDRON": "tetra", "BRICK": "hexahedron"}
_OPTIONS = {
    *(
        "T",
        "I",
        "J",
        "K",
        "N",
        "NODES",
        "E",
        "ELEMENTS",
        "F",
        "ET",
        "ZONETYPE",
        "DATAPACKING",
        "DT",
        "C",
        "D",
    ),
    *("VARLOCATION", "VARSHARELIST", "PASSIVEVARLIST", "CONNECTIVITYSHAREZONE", "STRANDID", "SOLUTIONTIME"),
    *("PARENTZONE", "FACENEIGHBORMODE", "FACENEIGHBORCONNECTIONS"),
}


def read(source: Source, contents: Contents) -> None:
    if source.data.startswith(b"#!TDV"):
        raise UnsupportedError("it is a binary Tecplot file. Write it as text")
    text = "\n".join(source.lines(r'^\s*#|#(?=[^"]*$)'))
    records = [m for m in re.finditer(rf"(?i){_QUOTED}|(?<![^\s,\"])({_RECORD})\b", text) if m[1]]
    start, *bodies = (
        text[a:b]
        for a, b in zip([0, *(m.end() for m in records)], [*(m.start() for m in records), None], strict=True)
    )
    contents.unknown += [f"the text {start.strip()[:30]!r}"] * bool(start.strip())
    variables: list[str] = []
    zones: list[tuple[list[Array], Index]] = []
    times: dict[str, float] = {}  # the first of each strand
    for record, body in zip((match[1].upper() for match in records), bodies, strict=True):
        if record == "VARIABLES":
            variables = [name.strip("\"' ") for name in re.findall(rf"{_QUOTED}|'[^']*'|[^\s,=]+", body)]
        elif record == "ZONE":
            source.place, options, at = f"zone {len(zones) + 1}", {}, 0
            while match := _OPTION.match(body, at):
                at = match.end()
                if not match[0].lstrip(", \t\n").upper().startswith("AUXDATA"):
                    options[match[1].upper()] = (
                        match[2].strip('"') if match[1].upper() == "T" else match[2].upper()
                    )
            axes, shape = _axes(variables), _shape(options)
            contents.unknown += [f"the zone's option {key}" for key in options if key not in _OPTIONS]
            shape, values, cells = _zone(options, shape, body[at:], len(variables), zones)
            zones.append((values, cells))
            time = float(options.get("SOLUTIONTIME", 0))
            if times.setdefault(options.get("STRANDID", ""), time) == time:
                first = contents.add_nodes(np.stack([values[axis] for axis in axes], axis=1))
                contents.add_cells(shape, first + cells, [options["T"].strip()] if "T" in options else [])
            elif not any(
                np.array_equal(cells, own) and all(np.array_equal(values[i], old[i]) for i in axes)
                for old, own in zones[:-1]
            ):
                raise UnsupportedError("its mesh changes with SOLUTIONTIME. Write one time")


def _axes(variables: list[str]) -> list[int]:
    """Which variables are the coordinates, such as "x", "Y [m]" or "CoordinateZ"."""
    found = [
        [
            i
            for i, name in enumerate(variables)
            if re.fullmatch(rf"(?i)(coordinate)?{axis}(\s*[(\[,/].*)?", name)
        ]
        for axis in "xyz"
    ]
    if not found[0] or not found[1]:
        raise UnsupportedError(f"its VARIABLES are {variables}. Name the coordinates X, Y and Z")
    return [min(own, key=lambda i: len(variables[i])) for own in found if own]


def _shape(options: dict[str, str]) -> str | None:
    """That of a zone's elements. An ordered zone has none."""
    kind = options.get(
        "ZONETYPE", options.get("ET", "QUADRILATERAL" if "FE" in options.get("F", "") else "ORDERED")
    )
    if kind != "ORDERED" and kind.removeprefix("FE") not in _ELEMENTS:
        raise UnsupportedError(f"it has a zone of the type {kind}. Use one of {', '.join(_ELEMENTS)}")
    return _ELEMENTS.get(kind.removeprefix("FE"))


def _zone(
    options: dict[str, str],
    shape: str | None,
    text: str,
    count: int,
    earlier: list[tuple[list[Array], Index]],
) -> tuple[str, list[Array], Index]:
    """A zone's shape, the values of each of the `count` variables, and its cells (m, k) counted from 0."""
    text = text.replace(",", " ").strip()
    numbers = parsed(re.sub(r"(\d+)\*(\S+)", lambda m: f"{m[2]} " * int(m[1]), text) if "*" in text else text)
    sizes = [int(options.get(axis, 1)) for axis in "IJK"]
    nodes = int(options.get("NODES", options.get("N", sizes[0]))) if shape else math.prod(sizes)
    elements = int(options.get("ELEMENTS", options.get("E", sizes[1])))
    if not shape:
        elements = math.prod(max(size - 1, 1) for size in sizes)

    shared = {i: int(zone or 0) - 1 for own, zone in _lists(options.get("VARSHARELIST", "")) for i in own}
    shared |= {int(i) - 1: -1 for i in re.findall(r"\d+", options.get("D", ""))}
    passive = [i for own, _ in _lists(options.get("PASSIVEVARLIST", "")) for i in own]
    centred = [
        i for own, where in _lists(options.get("VARLOCATION", "")) if where == "CELLCENTERED" for i in own
    ]
    if "[" not in options.get("VARLOCATION", "["):
        centred = [i for i, word in enumerate(re.findall(r"\w+", options["VARLOCATION"])) if word != "NODAL"]
    given = [i for i in range(count) if i not in shared and i not in passive]
    ends = np.cumsum([0] + [elements if i in centred else nodes for i in given])
    lender = int(options.get("CONNECTIVITYSHAREZONE", 0)) - 1
    borrows = lender >= 0 or "FECONNECT" in options.get("D", "")
    total = ends[-1] + (elements * SHAPES[shape][1] if shape and not borrows else 0)
    if len(numbers) < total or (len(numbers) > total and "FACENEIGHBORCONNECTIONS" not in options):
        raise ValueError(f"it has {len(numbers):,} numbers, where its header calls for {total:,}")

    # Tecplot's default packing has changed, so without one the first line decides.
    default = "POINT" if len(text.partition("\n")[0].split()) == len(given) else "BLOCK"
    if "POINT" in options.get("DATAPACKING", options.get("F", default)):
        columns = list(numbers[: ends[-1]].reshape(nodes, len(given)).T)
    else:
        columns = np.split(numbers[: ends[-1]], ends[1:-1])
    own = dict(zip(given, columns, strict=False)) | {i: earlier[zone][0][i] for i, zone in shared.items()}
    values = [own.get(i, np.zeros(nodes)) for i in range(count)]
    if not shape:
        shape, cells = grid_cells(sizes)
        return shape, values, cells
    cells = earlier[lender][1] if borrows else integers(numbers[ends[-1] : total]).reshape(elements, -1) - 1
    if ((cells < 0) | (cells >= nodes)).any():
        raise ValueError(f"its elements use nodes beyond the {nodes} that it has")
    return shape, values, cells


def _lists(text: str) -> list[tuple[list[int], str]]:
    """The variables, counted from 0, and the value of each item in a text such as "([1-3, 5]=2, [4])"."""
    return [
        (
            [
                i
                for a, b in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", own)
                for i in range(int(a) - 1, int(b or a))
            ],
            value,
        )
        for own, value in re.findall(r"\[([^\]]*)\]\s*(?:=\s*(\w+))?", text)
    ]
