"""Nastran's bulk data, in small, large and free fields. A cell's property number names it."""

import re
from collections.abc import Iterator

import numpy as np

from ..cells import SHAPES, Array
from ..contents import Contents, UnsupportedError
from ..curves import ABSENT
from ..frames import axes_through, cartesian
from ..source import Source, real

# For each card its shape, and the numbers of nodes that it may have. meshio ends some cards with "_".
_CELLS = {
    r"CBAR|CBEAM|CROD|CTUBE": ("line", [2]),
    r"CTRIA[3R]|CTRAX3|CPLST[NS]3": ("triangle", [3]),
    r"CTRIA6|CTRIAX6?|CTRAX6|CPLST[NS]6": ("triangle", [3, 6]),
    r"CQUAD[4R]|CQUADX4|CSHEAR|CPLST[NS]4": ("quad", [4]),
    r"CQUADX?8|CPLST[NS]8": ("quad", [4, 8]),
    r"CQUAD[9X]?": ("quad", [4, 8, 9]),
    r"CTETRA_?": ("tetra", [4, 10]),
    r"CPYRAM?_?": ("pyramid", [5, 13]),
    r"CPENTA_?": ("wedge", [6, 15]),
    r"CHEXA_?": ("hexahedron", [8, 20]),
}
_GENERATORS = r"EGRID|GRID[BFGSU]|CGEN|CHEXA?\d+F?|CIHEX\d|SE(LOC|MPLN)|INSTNCE|RELOC"
_HARMLESS = (
    r"(P|MAT|SPC|MPC|RB|RROD|RSPLINE|FORCE|MOMENT|TEMP|EIG|TAB|NL|TSTEP|FREQ|CELAS|CDAMP|CMASS|CONM|CBUSH|CHBDY"
    r"|CONV|RAD|BC|BSURF|SUPORT|[ABCQU]?SET|DMI|DE|DV|DRESP|DCON|Q[BHV]|CORD3).*|[DRT]?LOAD.?|GRAV|RFORCE|DAREA"
    r"|CGAP|CONROD|CVISC|CWELD|CFAST|[SE]POINT|LSEQ|ACCEL1?|MDLPRM|BAROR|BEAMOR"
)
_INCLUDE = r"\s*include\s+(.+)"


def read(source: Source, contents: Contents) -> None:
    grids: dict[int, tuple[int | None, list[float]]] = {}
    frames: dict[int, tuple[str, list[str]]] = {}
    default, kinds, last = 0, {}, ""
    for place, name, fields in _cards(source):
        source.place = place
        is_repeat = name[0] == "=" or "=" in (joined := "".join(fields)) or "*" in joined
        name = last if name[0] == "=" else (last := name)
        if is_repeat and not re.fullmatch(_HARMLESS, name):
            raise UnsupportedError("it repeats fields with '=' or '*'. Write its cards in full")
        if name not in kinds:
            kinds[name] = next((kind for cards, kind in _CELLS.items() if re.fullmatch(cards, name)), None)
        if kind := kinds[name]:
            shape, counts = kind
            nodes = [int(field or 0) or ABSENT for field in (fields + [""] * counts[-1])[2 : 2 + counts[-1]]]
            count = next(count for count in counts if set(nodes[count:]) <= {ABSENT})
            if ABSENT in nodes[: SHAPES[shape][1]]:
                raise ValueError(f"{name} {fields[0]} lacks a corner")
            contents.add_cell(shape, nodes[:count], *[str(int(fields[1]))] if int(fields[1] or 0) > 0 else [])
        elif name == "GRID":
            grid = int(fields[1]) if fields[1] else None, [real(field) for field in [*fields, ""][2:5]]
            if grids.setdefault(int(fields[0]), grid) != grid:
                raise ValueError(f"GRID {fields[0]} is given in two places")
        elif name == "GRDSET":
            default = int(fields[1] or 0)
        elif re.fullmatch(r"CORD[12][RCS]", name):
            for own in [fields] if name[4] == "2" else [fields[:4], fields[4:8]]:
                frames |= {int(own[0]): (name, own[1:])} if any(own) else {}
        elif re.fullmatch(_GENERATORS, name):
            raise UnsupportedError(
                f"it has the card {name!r}. Write plain GRID, shell and solid cards in full"
            )
        elif not re.fullmatch(_HARMLESS, name):
            contents.unknown.append(name)
    source.place = ""
    placed = {label: (default if frame is None else frame, x) for label, (frame, x) in grids.items()}
    for frame in {frame for frame, _ in placed.values()}:
        found = {label: x for label, (number, x) in placed.items() if number == frame}
        contents.add_nodes(_basic(np.array(list(found.values())), frame, frames, placed), list(found))


def _cards(source: Source) -> list[tuple[str, str, list[str]]]:
    """Each card's place, name and data fields, with those of its continuations."""
    cards: list[tuple[str, str, list[str]]] = []
    waiting: dict[str, list[str]] = {}  # by the mark that a continuation will have
    for line in _bulk_lines(source):
        is_free = "," in line[:80]
        head = (line.partition(",")[0] if is_free else line[:8]).strip()
        count = 4 if "*" in head else 8
        if is_free:
            fields, mark = [field.strip() for field in line.split(",")[1:]], ""
            if re.fullmatch(r"[*A-Z].*|\+([^\d.].*)?", fields[-1]) or (
                len(fields) == count + 1 and fields[-1][:1] in "+"
            ):
                mark = fields.pop()
            fields += [""] * (-len(fields) % count if fields else count)
        else:
            width, mark = 64 // count, line[72:80]
            fields = [line[at : at + width].strip() for at in range(8, 72, width)]
        if head[:1] in "+*" and cards:
            own = waiting.pop(head[1:], cards[-1][2])
        else:
            name, *more = head.rstrip("* ").split() or ["+"]
            if more and re.match("GRID|C", name):
                raise ValueError(f"the fields of {name} are neither eight columns wide nor set off by commas")
            cards.append((source.place, name, own := []))
        own += fields
        waiting |= {mark[1:].strip(): own} if mark[1:].strip() else {}
    return cards


def _bulk_lines(source: Source) -> Iterator[str]:
    """The lines from BEGIN BULK, or from the start if there is none, to ENDDATA; in upper case."""
    # What is included before it is not needed.
    if begin := re.search(rb"(?im)^[ \t]*BEGIN +BULK", source.data):
        source.data = b"\n" * source.data.count(b"\n", 0, begin.start()) + source.data[begin.start() :]
    lines = [(source.place, line.upper().expandtabs()) for line in source.lines(r"\$|^\s*(?:#|//)", _INCLUDE)]
    begins = [number for number, (_, line) in enumerate(lines) if line.lstrip().startswith("BEGIN")]
    for source.place, line in lines[begins[0] if begins else 0 :]:
        if line.lstrip().startswith("ENDDATA"):
            return
        if not line.lstrip().startswith("BEGIN"):
            yield line
        elif line.split() != ["BEGIN", "BULK"]:
            raise UnsupportedError(f"it has a partition, {line.strip()!r}. Write one bulk data section")
    source.place = ""
    raise UnsupportedError("it has no ENDDATA, so it may be cut short. If it is whole, add that line")


def _basic(x: Array, frame: int, frames: dict[int, tuple[str, list[str]]], grids: dict) -> Array:
    """Points (n, 3) of a coordinate system, in the basic one."""
    if not frame:
        return x
    if frame not in frames:
        raise UnsupportedError(
            f"it places nodes in coordinate system {frame}, and no CORD1 or CORD2 card fixes that"
        )
    (card, fields), others = frames[frame], {key: value for key, value in frames.items() if key != frame}
    # Three points: the origin, one on the z axis, and one in the plane of z and x.
    if card[4] == "2":
        a, b, c = _basic(
            np.reshape([real(each) for each in fields[1:10]], (3, 3)), int(fields[0] or 0), others, grids
        )
    else:
        a, b, c = (_basic(np.array([grids[int(n)][1]]), grids[int(n)][0], others, grids)[0] for n in fields)
    return a + cartesian(x, card[5]) @ axes_through(b - a, c - a)[[1, 2, 0]]
