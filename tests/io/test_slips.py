"""One usual slip in a valid file gives the same data, a warning that names the place, or a refusal that does."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
import writers
from writers import make_panel, observed

from driftscape import InputError, read

SAMPLES, LOCI = 12, 8
TRIES = 2
"""Places at which each slip is made in each file."""


@dataclass
class File:
    """``values`` are the columns of genotypes, counts or places. ``read`` takes the file's path."""

    rows: list
    separator: str
    values: range
    read: object = read


def cells_of(path, separator=","):
    return [line.split(separator) for line in path.read_text().splitlines()]


def valid_file(kind, folder):
    snps, microsatellites = (make_panel(1, SAMPLES, LOCI, alleles, missing=0.05) for alleles in (2, 5))
    if kind in ("places", "sites"):
        genotypes = writers.dosages(snps, folder)
        popmap = writers.save(
            folder / "popmap.txt", writers.text([name, f"P{n % 6}"] for n, name in enumerate(snps.names))
        )
        names = snps.names if kind == "places" else [f"P{n}" for n in range(6)]
        rows = [["sample" if kind == "places" else "population", "longitude", "latitude"]]
        rows += [[name, f"{-70.5 - 0.13 * n:.2f}", f"{40.1 + 0.17 * (n % 5):.2f}"] for n, name in enumerate(names)]
        return File(rows, ",", range(1, 3), lambda path: read(genotypes, samples=[popmap, path]))
    if kind == "structure":
        return File(cells_of(writers.structure(microsatellites, folder, two_rows=True), "\t"), "\t", range(2, 2 + LOCI))
    path, values = {
        "dosages": lambda: (writers.dosages(snps, folder), range(1, 1 + LOCI)),
        "loci in rows": lambda: (writers.dosages(snps, folder, loci_in_rows=True), range(1, 1 + SAMPLES)),
        "allele columns": lambda: (writers.allele_columns(microsatellites, folder), range(2, 2 + 2 * LOCI)),
        "calls": lambda: (writers.letter_calls(snps, folder), range(1, 1 + LOCI)),
        "letter pairs": lambda: (writers.letter_calls(snps, folder, ""), range(1, 1 + LOCI)),
        "counts": lambda: (writers.count_table(snps, folder), range(2, 6)),
    }[kind]()
    return File(cells_of(path), ",", values)


def in_cell(change):
    def slip(rows, row, column):
        rows[row][column] = change(rows[row][column])

    return slip


def in_name(change):
    return lambda rows, row, column: in_cell(change)(rows, row, 0)


def in_heading(change):
    return lambda rows, row, column: in_cell(change)(rows, 0, min(column, len(rows[0]) - 1))


def as_number(form):
    return lambda cell: form(float(cell)) if re.fullmatch(r"-?[\d.]+", cell) else cell


def swap_with_next(rows, row, column):
    if "longitude" in rows[0]:
        rows[row][-2:] = rows[row][:-3:-1]


SLIPS = {
    **{
        word: in_cell(lambda cell, word=word: word)
        for word in ("n/d", "#DIV/0!", "#VALUE!", "fail", "1-Feb", "999", "-999")
    },
    "question mark after": in_cell(lambda cell: cell + "?"),
    "letter O": in_cell(lambda cell: cell.replace("0", "O")),
    "lower case": in_cell(str.lower),
    "spaces": in_cell(lambda cell: f" {cell} "),
    "quotes": in_cell(lambda cell: f'"{cell}"'),
    "apostrophe": in_cell(lambda cell: f"'{cell}"),
    "exponent": in_cell(as_number("{:.5E}".format)),
    "decimals": in_cell(as_number("{:.2f}".format)),
    "decimal comma": in_cell(lambda cell: cell.replace(".", ",")),
    "lost minus": in_cell(lambda cell: cell.lstrip("-") if "." in cell else cell),
    "lost point": in_cell(lambda cell: cell.replace(".", "")),
    "swapped place": swap_with_next,
    "lost cell": lambda rows, row, column: rows[row].pop(column),
    "extra cell": lambda rows, row, column: rows[row].insert(column, rows[row][column]),
    "row twice": lambda rows, row, column: rows.insert(row, list(rows[row])),
    "header again": lambda rows, row, column: rows.insert(row, list(rows[0])),
    "blank row": lambda rows, row, column: rows.insert(row, [""] * len(rows[row])),
    "name in capitals": in_name(str.upper),
    "name with a space": in_name(lambda name: name + " "),
    "blank name": in_name(lambda name: ""),
    "heading in capitals": in_heading(str.upper),
    "heading with a typo": in_heading(lambda heading: heading[1:]),
    "blank heading": in_heading(lambda heading: ""),
    "heading with a bracket": in_heading(lambda heading: heading + " (old)"),
}


def outcome(data):
    return observed(data), data.places and data.places.coordinates.round(9).tolist()


def differs_by_one_gap(data, clean):
    """Whether a cell was taken as missing, and nothing else changed."""
    if outcome(data)[1] != outcome(clean)[1] or data.to_xarray()["size"].shape != clean.to_xarray()["size"].shape:
        return False
    lost = clean.to_xarray()["size"].to_numpy() - data.to_xarray()["size"].to_numpy()
    return (lost >= 0).all() and (lost > 0).sum() == 1


@pytest.mark.parametrize(
    "kind",
    ["dosages", "loci in rows", "allele columns", "calls", "letter pairs", "structure", "counts", "places", "sites"],
)
def test_no_slip_is_silent(tmp_path, kind):
    rng, file, path = np.random.default_rng(7), valid_file(kind, tmp_path), tmp_path / "slipped.txt"
    clean = file.read(writers.save(path, writers.text(file.rows, file.separator)))
    faults = []
    for name, slip in [*SLIPS.items()] * TRIES:
        rows = [list(row) for row in file.rows]
        row, column = int(rng.integers(1, len(rows))), int(rng.choice(file.values))
        slip(rows, row, column)
        # A size of 999 is no slip that a reader could know.
        if rows == file.rows or (name, file.rows[0][column : column + 1]) == ("999", ["size"]):
            continue
        column_names = file.rows[0][column : column + 1] + rows[0][column : column + 1]
        marks = [rf"lines? ({row}|{row + 1}|{row + 2})\b", *(re.escape(word) for word in column_names if word)]
        marks += [rf"\b{file.rows[row][0]}\b", rf"ind{row - 1}\b"] + ["slipped.txt"] * ("head" in name)
        try:
            data = file.read(writers.save(path, writers.text(rows, file.separator)))
            said = [warning for warning in data.warnings if warning not in clean.warnings]
            # A negative number is a usual code for a gap, so a notice of it is enough.
            gap = name == "-999" and differs_by_one_gap(data, clean) and any(name in text for text in data.notices)
            if outcome(data) == outcome(clean) or gap:
                continue
        except InputError as error:
            said = [str(error)]
        if not re.search("|".join(marks), " ".join(said), re.IGNORECASE):
            faults.append(f"{name}, line {row + 1}, column {column + 1}: {said}")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("stars", ["*,*,*,*,p,p,p,p\n", ""])
def test_dart_samples_named_like_columns_about_loci(file, stars):
    rows = [f"{tag}|F|0-9:A>G-9:A>G,{tag},9:A>G,1,{calls}\n" for tag, calls in enumerate(["0,1,2,0", "2,0,-,1"], 100)]
    data = read(file(f"{stars}AlleleID,CloneID,SNP,RepAvg,Bay_01,Strand_01,Chromis_1,Reef_01\n{''.join(rows)}"))
    assert list(data.samples.index) == ["Bay_01", "Strand_01", "Chromis_1", "Reef_01"]
    assert list(data.census.variable_by_contig) == ["100", "101"]


def test_dart_with_an_empty_column_under_its_stars(file):
    data = read(file("*,*,*,p,p\nAlleleID,,SNP,a,b\n100|F|0-9:A>G,,9:A>G,0,2\n101|F|0-9:A>G,,9:A>G,2,1\n"))
    assert list(data.samples.index) == ["a", "b"]


def test_only_a_fence_around_the_file_is_skipped(file):
    table = "sample,s,t\na,0,2\n```b,1,1\nc,2,0\n"
    assert list(read(file(table)).samples.index) == ["a", "```b", "c"]
    fenced = read(file(f"```csv\n{table}```\n\n"))
    assert list(fenced.samples.index) == ["a", "```b", "c"]
    assert any("backticks" in notice for notice in fenced.notices)


def test_names_that_plink_split_find_their_rows(file):
    file("1 s 0 1\n", "voles.map")
    ids = ["2010 01", "2010 02", "vole3 vole3", "vole4 vole4", "vole5 vole5"]
    ped = file("".join(f"{pair} 0 0 0 -9 A G\n" for pair in ids), "voles.ped")
    data = read(
        ped,
        samples=file("sample,month,x,y\nvole5,01,5,0\nvole4,02,4,0\nvole3,03,3,0\n2010_02,04,2,0\n2010_01,05,1,0\n"),
    )
    assert data.samples["x"].to_dict() == {"2010_01": 1, "2010_02": 2, "vole3": 3, "vole4": 4, "vole5": 5}
    assert "population" not in data.samples
    assert any("2 samples only as FAMILY_INDIVIDUAL" in notice for notice in data.notices)


@pytest.mark.parametrize("header", ["s t\n", ""])
def test_a_slip_in_the_population_of_one_row_is_named(file, header):
    rows = [f"fly{k // 2} {1 + k // 13} {100 + k % 6} {120 + k % 4}\n" for k in range(24)]
    data = read(file(header + "".join(rows), "flies.str"))
    assert (data.census.loci, data.samples.loc["fly6", "population"]) == (2, "1")
    (warning,) = (warning for warning in data.warnings if "flies.str" in warning)
    assert f'"fly6" (line {13 + bool(header)}) has 1 and 2, and 1 was kept' in warning


@pytest.mark.parametrize(
    "comment", ['" Imported from "cats.gen" in GENEPOP format', "/* Cats", '"// a, b"\t\t', '"My cats"']
)
def test_spagedi_comments_of_every_kind(file, comment):
    lines = [
        comment,
        "2\t0\t0\t1\t2\t2",
        "0",
        comment,
        '"Ind"\t"s"',
        '"cat a"\t102',
        comment,
        "b\t202",
        '"END"',
        comment,
    ]
    data = read(file("\n".join(lines)))
    assert (list(data.samples.index), data.census.called_copies.tolist()) == (["cat a", "b"], [2, 2])


def test_999_among_short_alleles_is_a_gap_unless_codes_are_declared(file):
    path = file("id,L1_a,L1_b,L2_a,L2_b\na,100,120,130,130\nb,999,999,130,132\n")
    assert read(path).census.called_copies.tolist() == [4, 2]
    assert read(path, missing=-9).census.called_copies.tolist() == [4, 4]


def test_a_large_table_of_zeros_and_ones_is_haploid(file):
    rows = [f"s{k}," + ",".join(str((k + locus) % 2) for locus in range(30)) for k in range(12)]
    data = read(file("\n".join(["sample," + ",".join(f"band{locus}" for locus in range(30)), *rows])))
    assert set(data.census.called_copies) == {30}


def test_pools_that_were_read_unevenly_are_worth_fewer_copies(file):
    sheet = file("sample,site,pool_size\na,up,10\nb,up,10\nc,down,10\nd,down,10\n", "pools.csv")
    sync = file("#chr pos ref a b c d\n2R 1 A 45:45:0:0:0:0 5:5:0:0:0:0 20:30:0:0:0:0 30:20:0:0:0:0\n")
    assert read(sync, samples=sheet, pool_by="site").samples["pool_size"].tolist() == [12, 20]
