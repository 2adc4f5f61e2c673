"""Read tables of numbers as people save them. What cannot be read in one way only is refused, with its line."""

import codecs
import csv
import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import homps_tables
import models
from homps_core import checks
from homps_core.baths.given_spectra import check_table
from homps_core.baths.spectral_density import Spectrum

TABLES = Path(homps_tables.__file__).parent
# These are found by their names alone, unless the working folder has its own.
SHIPPED: tuple[str, ...] = ("fmo_hamiltonian.txt", "fmo_positions.txt", "fmo_dipoles.txt", "lhcii_hamiltonian.txt")
SHIPPED += ("dimer_hamiltonian.txt", "dimer_dipoles.txt")
MAX_BYTES = 32 * 2**20  # a 1000 × 1000 matrix at full precision has 25 MB
MAX_ROWS = 200_000
PathLike = str | os.PathLike[str]

NUMERAL = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+|[+-]\d{3})?", re.ASCII)
NUMERIC_START = re.compile(r"[+-]?[.,]?\d", re.ASCII)
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|-+|\*+|#.*", re.IGNORECASE)
ABSENT = re.compile(r"[+-]?(nan|inf|infinity)|#?n/a|#(DIV/0|VALUE|NUM|REF)!", re.IGNORECASE)
COMMENT = re.compile(r"#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?)|%|!(?!\S*[;,\t])|//|```")
SITE_WORDS = ("site", "n", "i", "j", "no", "no.", "nr", "index", "molecule", "pigment", "bchl")
POPULATION = re.compile(r"(?:p|pop|population|n|site)\(?(\d+)\)?(?:\(t\))?|(?:rho|ρ)[(\[]?(\d+),?\2[)\]]?")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[,.' ’])\d{3}(?:(?P=mark)\d{3})*(?P<fraction>(?!(?P=mark))[.,]\d*)?")


class Table(NamedTuple):
    values: np.ndarray
    lines: list[int]  # of each row, counted from 1
    header: list[str]  # the cells of the last text line above the numbers that fits them; may be empty


def _text(path: PathLike) -> str:
    if path in SHIPPED and not Path(path).exists():
        path = TABLES / path
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB; thin it out")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook, an array or an archive; save it as text or CSV")
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 4 * data.count(0) > len(data):  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace")  # a legacy code page changes the words, never the digits
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{path} is not a text file; save it as text or CSV")
    to_ascii: dict[int, str | None] = {0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None, 0x1A: None, 0: None}
    to_ascii |= {c: chr(c - 0xFEE0) for c in range(0xFF01, 0xFF5F)}  # full-width digits and signs
    in_thousands = r"(?<![\d.,])[1-9]\d{0,2}([\xa0\u2009\u202f])\d{3}(?:\1\d{3})*(?!\d)"
    text = re.sub(in_thousands, lambda number: number[0].replace(number[1], "'"), text)
    return text.translate(to_ascii | {c: " " for c in (0xA0, 0x2009, 0x202F, 0x3000)})


def _cells(line: str, delimiter: str) -> list[str]:
    cells = line.split(None if delimiter == " " else delimiter)
    if '"' in line:
        with suppress(csv.Error):  # the stray quotes are then named as no numbers
            spaced = line.replace("\t", " ") if delimiter == " " else line
            cells = next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells if delimiter != " " or cell]


def _delimiter(line: str) -> str:
    """The separator of a line of numbers. A comma with digits on both sides is decimal if anything else separates."""
    bare = re.sub(r'"[^"]*"', "0", line).strip()
    if ";" in bare.rstrip(";") or "|" in bare:
        return ";" if ";" in bare else "|"
    if "," in bare and (re.search(r"\s,|,\s|,,|,$", bare) or not re.search(r"\s", bare)):
        return ","
    spaced = any(" " in cell.strip() and not GROUPED.fullmatch(cell.strip()) for cell in bare.split("\t"))
    return "\t" if "\t" in bare and not spaced and "\t\t" not in bare else " "


def _is_data(line: str) -> bool:
    """A title may hold numbers too, but a row starts with one and is mostly made of them."""
    cells = [cell for cell in re.split(r'[\s;,|"]+', line) if cell]
    numeric = [bool(NUMERIC_START.match(cell) or MISSING.fullmatch(cell)) for cell in cells]
    words = [cell for cell, number in zip(cells, numeric, strict=True) if not number and len(cell) > 1]
    return len(cells) > 0 and numeric[0] and any(map(_is_number, cells)) and 2 * len(words) < len(cells) + 1


def _is_number(cell: str) -> bool:
    return bool(NUMERAL.fullmatch(cell) or GROUPED.fullmatch(cell))


def read_table(path: PathLike) -> Table:
    """All rows of numbers in a file, below any title or header."""
    above, rows, lines, delimiter = list[str](), list[list[str]](), list[int](), ""
    for number, full in enumerate(re.split(r"\r\n?|\n", _text(path)), 1):
        line = COMMENT.split(full, 1)[0] if rows or _is_data(COMMENT.split(full, 1)[0]) else ""
        if not rows and not line:
            above.append(full)
        elif line.strip(' \t;,|"'):
            if full[len(line) :].startswith("%") and line[-1].isdigit():
                raise ValueError(f"line {number} of {path} has a percentage; write plain numbers")
            delimiter = delimiter or _delimiter(line)
            rows.append(
                _cells(
                    line, " " if delimiter == "\t" and " " in line.strip() and _delimiter(line) == " " else delimiter
                )
            )
            lines.append(number)
            if len(rows) > MAX_ROWS:
                raise ValueError(f"{path} has more than the limit of {MAX_ROWS:,} rows; thin it out")
    if not rows:
        raise ValueError(f"{path} has no line that starts with a number; it must be a table of numbers")

    if above:  # a first row with a slip in it must not pass for a header
        cells = _trim(_cells(COMMENT.split(above[-1], 1)[0], delimiter))
        lone = above[-1].strip(' "')  # of a table with one column
        if len(_trim(rows[0])) == 1 and ABSENT.fullmatch(lone):
            rows, lines = [[lone], *rows], [len(above), *lines]
        elif any(map(_is_number, cells)) and all(re.search(r"\d", cell) for cell in cells):
            rows, lines = [cells, *rows], [len(above), *lines]

    margin = min(next(i for i, cell in enumerate([*row, "end"]) if cell) for row in rows)  # empty columns on the left
    rows = [_trim(row[margin:]) for row in rows]
    texts = [text.lstrip("#%!/ ") for text in reversed(above)]
    headers = ([cell for cell in _cells(text, d) if cell] for text in texts for d in (delimiter, ",", " "))
    header = next((cells for cells in headers if len(cells) == len(rows[0])), [])
    if len(rows) > 1 and all(row and row[-1][:1].isalpha() and not MISSING.fullmatch(row[-1]) for row in rows):
        rows, header = [_trim(row[:-1]) for row in rows], header[:-1]  # a last column of remarks
    return Table(_numbers(_ungrouped(rows, delimiter), lines, path), lines, header)


def _trim(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _ungrouped(rows: list[list[str]], delimiter: str) -> list[list[str]]:
    """The cells without their thousands separators.

    A point or a comma counts as one only if the file shows that it is not the decimal mark: a cell has it twice or
    before the other mark, or it is a comma in a file whose cells are separated by commas and have decimal points.
    """
    cells = {cell for row in rows for cell in row}
    grouped = {cell: match for cell in cells if (match := GROUPED.fullmatch(cell))}
    marks = {"'", "’", " "} | {match["mark"] for cell, match in grouped.items() if not NUMERAL.fullmatch(cell)}
    if delimiter == "," and any("." in cell for cell in cells - grouped.keys()):
        marks.add(",")
    decimal = {mark for mark in ".," for cell in cells - grouped.keys() if mark in cell and NUMERAL.fullmatch(cell)}
    decimal |= {match["fraction"][0] for match in grouped.values() if match["fraction"]}
    replaced = {
        cell: cell.replace(match["mark"], "") for cell, match in grouped.items() if match["mark"] in marks - decimal
    }
    return [[replaced.get(cell, cell) for cell in row] for row in rows]


def _numbers(rows: list[list[str]], lines: list[int], path: PathLike) -> np.ndarray:
    values, marks = np.empty((len(rows), len(rows[0]))), dict[str, tuple[int, str]]()
    for i, (row, line) in enumerate(zip(rows, lines, strict=True)):
        if (bad := next((cell for cell in row if not NUMERAL.fullmatch(cell)), None)) is not None:
            what = f"{bad[:40]!r}, which is not a plain finite number" if bad else "an empty cell"
            raise ValueError(f"line {line} of {path} has {what}; correct it, or mark the line with #")
        if len(row) != values.shape[1]:
            raise ValueError(f"line {line} of {path} has {len(row)} numbers, but line {lines[0]} has {values.shape[1]}")
        text = " ".join(row)
        for mark in ".,":
            if mark in text:
                marks.setdefault(mark, (line, next(cell for cell in row if mark in cell)))
        try:
            values[i] = text.replace(",", ".").split()
        except ValueError:  # Fortran's 1.5D-03, and its 1.5-103 for three digits
            values[i] = re.sub(r"[dD]|(?<=[\d.])(?=[+-])", "e", text.replace(",", ".")).split()
        if not np.isfinite(values[i]).all():
            raise ValueError(f"line {line} of {path} has a number too large to hold")
    if len(marks) == 2:
        (a, point), (b, comma) = marks["."], marks[","]
        raise ValueError(
            f"{path} has both {point} (line {a}) and {comma} (line {b}); use one decimal mark, and no "
            "thousands separators"
        )
    if "," in marks and all(GROUPED.fullmatch(cell) for row in rows for cell in row if "," in cell):
        line, cell = marks[","]
        raise ValueError(
            f"in line {line} of {path}, the comma of {cell} may mark decimals or thousands; "
            "write a decimal point, or no separator"
        )
    return values


def read_spectral_density(path: PathLike, unit: float = 1.0) -> Spectrum:
    """A table with the columns ω and S(ω), as `from_table` takes it. Both columns are multiplied by `unit`."""
    values, lines, header = read_table(path)
    if values.shape[1] != 2:
        hint = "; decimal commas need another separator, such as ;" if values.shape[1] in (3, 4) else ""
        raise ValueError(f"line {lines[0]} of {path} has {values.shape[1]} columns, not the two ω and S{hint}")
    names = [re.split(r"[\s(\[/_]", unicodedata.normalize("NFKC", name).lower())[0] for name in header]
    if (
        len(names) == 2
        and names[0] in ("s", "j", "density", "spectral")
        and names[1] in ("ω", "w", "omega", "frequency")
    ):
        values = values[:, ::-1]
    omega, density = values.T
    places = [f"line {line} of {path}" for line in lines]
    check_table(omega, density, places)
    if len(turns := 2 + np.flatnonzero(np.diff(omega)[1:] * np.diff(omega)[:-1] < 0)):
        where = f"ω = {omega[turns[0]]:g} ({places[turns[0]]})"
        raise ValueError(f"the frequencies change direction at {where}; sort the rows, or check the column order")
    if len(omega) < 2:
        raise ValueError(f"{path} has only one row (line {lines[0]}); a spectral density needs two or more")
    return models.from_table(unit * omega, unit * density)


def read_matrix(path: PathLike, unit: float = 1.0) -> np.ndarray:
    """A real symmetric matrix, such as a one-exciton Hamiltonian, multiplied by `unit`."""
    values, lines, _ = read_table(path)
    size = values.shape[1]
    if len(values) == size + 1 and any(np.array_equal(values[0], np.arange(size) + base) for base in (0, 1)):
        values, lines = values[1:], lines[1:]  # a header that numbers the sites
    if len(values) != size:
        raise ValueError(f"{path} has {len(values)} rows of {size} numbers, from line {lines[0]}; it must be square")
    if entry := checks.asymmetry(values):
        i, j = entry
        raise ValueError(
            f"the matrix in {path} is not symmetric: entry ({i}, {j}) in line {lines[i]} is {values[i, j]:.12g}, "
            f"but ({j}, {i}) in line {lines[j]} is {values[j, i]:.12g}; make them equal"
        )
    return unit * (values + values.T) / 2


def read_vectors(path: PathLike) -> np.ndarray:
    """Dipoles or positions: a row for each molecule, with one number, or x, y and z. Site numbers may come first."""
    values, lines, header = read_table(path)
    names = [re.split(r"[\s(\[/]", name.lower())[0].rstrip(")]") for name in header]
    axes = [
        [i for i, name in enumerate(names) if re.fullmatch(rf"(mu|μ|µ|[dmpr]|dip|dipole)?_?{a}", name)] for a in "xyz"
    ]
    if all(len(found) == 1 for found in axes):
        return values[:, [found[0] for found in axes]]
    counts = len(values) > 1 and any(np.array_equal(values[:, 0], np.arange(len(values)) + base) for base in (0, 1))
    named = bool(names) and names[0] in SITE_WORDS
    if named or (counts and values.shape[1] == 4):
        values = values[:, 1:]
    if values.shape[1] not in (1, 3):
        raise ValueError(
            f"line {lines[0]} of {path} has {values.shape[1]} columns; give one number or x, y and z for each "
            "molecule, and head any column of site numbers with the word site"
        )
    return values[:, 0] if values.shape[1] == 1 else values


def _populations(header: list[str], sites: int, path: PathLike) -> dict[str, int]:
    """The column of each population that the header names, whether it counts the sites from 0 or from 1."""
    numbers = {i: int(match[1] or match[2]) for i, name in enumerate(header) if (match := POPULATION.fullmatch(name))}
    named = sorted(numbers.values())
    if len(set(named)) < len(named):
        raise ValueError(f"the header of {path} names a column twice; keep one")
    if not named or (named[0] == 0 and named[-1] < sites):
        return {f"p{number}": i for i, number in numbers.items()}
    if named == list(range(1, sites + 1)):
        return {f"p{number - 1}": i for i, number in numbers.items()}
    if named[-1] > sites or named[0] == 0:
        raise ValueError(f"the header of {path} names site {named[-1]}, but this run has the sites 0 to {sites - 1}")
    raise ValueError(
        f"the header of {path} names only some of the {sites} sites, so it may count them from 0 or from 1; "
        f"give them all, or count from 0 and include p0"
    )


def read_reference(path: PathLike, names: list[str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Ascending times, and the columns that stand for any of the observables `names`.

    Without a header that names them, the file must have the time and then all of `names`, in order.
    """
    values, lines, header = read_table(path)

    def bare(name: str) -> str:
        name = re.sub(r"[\s<>⟨⟩_]", "", name.lower()).replace("sigma", "s").replace("σ", "s")
        return re.sub(r"^s?([xyz])(\(t\))?$", r"s\1", name)

    header = [bare(name) for name in header]
    sites = next(j for j in range(len(names) + 1) if f"p{j}" not in names)
    populations = _populations(header, sites, path) if sites else {}
    others = [name for name in names if not (sites and POPULATION.fullmatch(name))]
    found = {name: header.index(bare(name)) for name in others if bare(name) in header}
    if any(header.count(bare(name)) > 1 for name in found) or len(set(found.values())) < len(found):
        raise ValueError(f"the header of {path} names a column twice; keep one")
    found = {name: (found | populations)[name] for name in names if name in found | populations}
    if not found:
        if values.shape[1] not in (1 + len(names), 1 + (sites or len(names))):
            raise ValueError(
                f"line {lines[0]} of {path} has {values.shape[1]} columns; give t, {', '.join(names[:4])}"
                f"{', ...' * (len(names) > 4)} in this order, or a header with these names"
            )
        found = {name: i for i, name in enumerate(names[: values.shape[1] - 1], 1)}
    clock = next((i for i, h in enumerate(header) if re.fullmatch(r"(t|time)([(\[/].*|fs)?", h)), 0)
    if clock in found.values():
        raise ValueError(f"the header of {path} has no column t; put the times first, or name them t")
    order = np.argsort(values[:, clock], kind="stable")
    times = values[order, clock]
    if len(repeats := np.flatnonzero(np.diff(times) == 0)):
        raise ValueError(f"line {lines[order[repeats[0] + 1]]} of {path} repeats the time {times[repeats[0]]:g}")
    return times, {name: values[order, i] for name, i in found.items()}
