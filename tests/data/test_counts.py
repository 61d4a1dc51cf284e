"""The data model: arrays, selection, pooling and filters, each against plain NumPy."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from writers import locus_names

from driftscape import AlleleCounts, InputError, read

RNG = np.random.default_rng(3)
SIZES = RNG.integers(0, 4, (8, 30)) * 40
COUNTS = RNG.binomial(SIZES, RNG.beta(0.3, 0.3, 30))
NAMES, LOCI, CONTIGS = list("abcdefgh"), [f"m{n}" for n in range(30)], [f"c{n // 4}" for n in range(30)]
POINTS = np.array([[0, 0], [0, 0], [1, 1], [0, 0], [12, 3], [14, 4], [1, 1], [-1, 3]])


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setattr("driftscape.data.chunk.CHUNK_CELLS", 56)
    return AlleleCounts.from_arrays(
        COUNTS,
        SIZES,
        samples=NAMES,
        loci=LOCI,
        contigs=CONTIGS,
        coordinates=POINTS,
        planar=True,
        times=[0, 0, 0, 5] * 2,
    )


def arrays(data):
    chunks = list(data.chunks())
    return np.concatenate([chunk.counts[::2] for chunk in chunks]).T, np.concatenate(
        [chunk.sizes for chunk in chunks]
    ).T


def test_arrays_come_back_and_are_counted(data):
    np.testing.assert_array_equal(arrays(data), (COUNTS, SIZES))
    np.testing.assert_array_equal(data.census.called_copies, SIZES.sum(axis=1))
    assert data.census.missing_fraction == pytest.approx((SIZES == 0).mean())
    assert data.census.variable_loci == ((COUNTS.sum(axis=0) > 0) & (COUNTS.sum(axis=0) < SIZES.sum(axis=0))).sum()
    assert "8 samples x 30 loci" in repr(data)


def test_the_table_and_a_pickle_read_back(data):
    assert list(data.to_frame().columns) == ["sample", "locus", "count", "size", "contig", "x", "y", "time"]
    for again in (read(data.to_frame()), pickle.loads(pickle.dumps(data.select_loci(LOCI)))):
        pd.testing.assert_frame_equal(again.to_frame(), data.to_frame())


def test_labelled_frames_are_aligned_by_name():
    counts, sizes = (pd.DataFrame(values, NAMES, LOCI) for values in (COUNTS, SIZES))
    table = pd.DataFrame({"Lat": range(8), "Lon": 100}, NAMES)[::-1]
    data = AlleleCounts.from_arrays(counts.mask(sizes == 0), sizes.iloc[::-1, ::-1], samples=table)
    np.testing.assert_array_equal(arrays(data), (COUNTS, SIZES))
    assert data.places.coordinates.tolist() == [[100, row] for row in range(8)]


def test_several_alleles():
    counts = [[[1, 1, 0], [2, 0, 0]], [[0, 1, 3], [0, 0, 0]]]
    (chunk,) = AlleleCounts.from_arrays(counts, alleles=[["A", "C", "G"], ["T"]]).chunks()
    assert (list(chunk.alleles), chunk.sizes.tolist()) == (["A", "C", "G", "T"], [[2, 4], [2, 0]])


def test_labelled_places_times_and_sizes_follow_the_names(data):
    table = data.samples.assign(pool_size=range(10, 18), size=range(200, 208))
    apart = pd.DataFrame(data.places.distances(), NAMES, NAMES)

    def build(table, distances):
        given = {"coordinates": table[["x", "y"]], "times": table["time"], "pool_sizes": table["pool_size"]}
        return AlleleCounts.from_arrays(COUNTS, table["size"], samples=NAMES, distances=distances, **given)

    turned = apart.iloc[::-1, ::-1]
    for distances in (
        apart[::-1],
        turned,
        turned.reset_index(drop=True),
        pd.DataFrame(turned.to_numpy(), turned.index),
    ):
        again = build(table[::-1], distances)
        pd.testing.assert_frame_equal(again.to_frame(), build(table, None).to_frame())
        np.testing.assert_allclose(again.distances, apart)
        np.testing.assert_allclose(read(data.to_frame(), distances=distances).distances, apart)
    assert again.reads
    from_table = read(pd.DataFrame(COUNTS, NAMES, LOCI), sizes=table["size"][::-1])
    np.testing.assert_array_equal(arrays(from_table), arrays(again))


def test_one_known_heading_settles_the_order_of_coordinates():
    points = pd.DataFrame({"Lat": [50.0], "Laenge": [8.0]})
    assert AlleleCounts.from_arrays([[1]], 2, coordinates=points).places.coordinates.tolist() == [[8, 50]]


def test_labelled_arrays_pad_alleles_and_agree_with_the_table(monkeypatch):
    monkeypatch.setattr("driftscape.data.chunk.CHUNK_CELLS", 4)
    counts = np.array([[[1, 1, 0], [2, 0, 0], [np.nan] * 3], [[0, 100, 120], [0, 0, 0], [1, 3, 0]]])
    alleles = [["A", "C", "G"], ["T"], ["98", "102"]]
    data = AlleleCounts.from_arrays(counts, samples=["b", "a"], loci=LOCI[:3], contigs=[1, 1, 2], alleles=alleles)
    found = data.to_xarray()
    assert found["count"].dims == ("sample", "locus", "allele")
    np.testing.assert_array_equal(found["count"], np.nan_to_num(counts))
    np.testing.assert_array_equal(found["size"], [[2, 2, 0], [220, 0, 4]])
    np.testing.assert_array_equal(found["allele_name"], [["A", "C", "G"], ["T", "", ""], ["98", "102", ""]])
    long = found.to_dataframe(["sample", "locus", "allele"]).reset_index().query("allele_name != ''")
    columns = ["sample", "locus", "allele_name", "count", "size", "contig"]
    assert long[columns].to_numpy().tolist() == data.to_frame().to_numpy().tolist()
    again = AlleleCounts.from_arrays(found["count"].transpose("locus", ...), alleles=alleles)
    assert again.to_xarray().identical(found)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"counts": COUNTS.T, "sizes": 200}, r"length 8, but counts has shape \(30, 8\).*transposed"),
        ({"coordinates": np.zeros((16, 2))}, "two rows for each individual"),
        ({"coordinates": POINTS * 30}, r'longitude 420 for sample "f"'),
        ({"coordinates": np.where(POINTS == 4, np.nan, POINTS)}, 'no latitude for "f"'),
        ({"counts": "counts.csv"}, r"driftscape\.read"),
        ({"counts": COUNTS / 1000}, "not whole"),
        ({"sizes": 2}, r'sample "a", locus "locus_\d+".*above its size'),
        ({"sizes": SIZES.T}, r"sizes has shape \(30, 8\)"),
        ({"sizes": None}, "need sizes"),
        ({"times": pd.Series(0, list("abcdefgz"))}, 'times is labelled by sample, but lacks "h"'),
        ({"samples": Path("sites.csv")}, r"driftscape\.read"),
        ({"loci": 30}, "loci has length 1"),
        ({"counts": np.ones((8, 2, 2)), "sizes": None, "alleles": [1, 2]}, "a name for each of its alleles"),
        ({"samples": list("abcdefga")}, 'more than one sample "a"'),
    ],
)
def test_faulty_arrays(changes, message):
    with pytest.raises(InputError, match=message):
        AlleleCounts.from_arrays(**{"counts": COUNTS, "sizes": SIZES, "samples": NAMES, **changes})


def test_selection(data):
    chosen = data.select_samples(["g", "b"]).select_loci(contigs=["c0", "c3"])
    np.testing.assert_array_equal(arrays(chosen)[0], COUNTS[np.ix_([6, 1], [0, 1, 2, 3, 12, 13, 14, 15])])
    assert list(chosen.samples["x"]) == [1, 0]
    assert locus_names(data.select_loci("m20,m3")) == ["m3", "m20"]
    with pytest.raises(InputError, match='no locus "m99"'):
        data.select_loci(["m1", "m99"])
    with pytest.raises(InputError, match='no sample "z"'):
        data.select_samples("z")


@pytest.mark.parametrize(
    ("by", "cell_size", "groups"),
    [
        ("site", None, [[0, 1], [2, 6], [3], [4], [5], [7]]),
        ("grid", 10, [[0, 1, 2, 6], [3], [4, 5], [7]]),
        ("time", None, [[0, 1, 2, 4, 5, 6], [3, 7]]),
        ("x,y", None, [[0, 1, 3], [2, 6], [4], [5], [7]]),
    ],
)
def test_pooling(data, by, cell_size, groups):
    pooled = data.pool_by(by, cell_size=cell_size)
    np.testing.assert_array_equal(
        arrays(pooled), [[values[rows].sum(axis=0) for rows in groups] for values in (COUNTS, SIZES)]
    )
    np.testing.assert_allclose(pooled.places.coordinates, [POINTS[rows].mean(axis=0) for rows in groups])


def test_pooling_across_the_date_line_and_by_kilometres():
    table = pd.DataFrame({"lon": [179.5, -179.7, 180, -180], "lat": 60.2, "group": "one"})
    data = AlleleCounts.from_arrays(np.ones((4, 1)), 2, samples=table)
    assert data.pool_by("group").samples["longitude"].item() == pytest.approx(179.95)
    assert [len(pools.samples) for pools in (data.pool_by("site"), data.pool_by("grid", cell_size=5))] == [
        3,
        3,
    ]
    assert len(data.pool_by("grid", cell_size=3000).samples) == 1


@pytest.mark.parametrize(
    ("option", "kept"),
    [
        ({"max_locus_missing": 0.25}, (SIZES == 0).sum(axis=0) <= 2),
        ({"min_maf": 0.1}, np.abs(COUNTS.sum(axis=0) / SIZES.sum(axis=0) - 0.5) <= 0.4),
    ],
)
def test_locus_filters(data, option, kept):
    filtered = read(data.to_frame(), **option)
    assert locus_names(filtered) == list(np.array(LOCI)[kept])
    assert f"removed {(~kept).sum()} of 30 loci" in filtered.notices[0]
    assert 0 < kept.sum() < 30 == filtered.origin.loci


def test_one_per_contig_and_missingness_by_sample(data):
    variable = (COUNTS.sum(axis=0) > 0) & (COUNTS.sum(axis=0) < SIZES.sum(axis=0))
    first = pd.Series(LOCI, CONTIGS)[variable].groupby(level=0).first()
    assert locus_names(read(data.to_frame(), one_per_contig=True)) == list(first)
    kept = (SIZES == 0).mean(axis=1) <= 0.25
    assert list(read(data.to_frame(), max_sample_missing=0.25).samples.index) == list(np.array(NAMES)[kept])


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("x=0", "abd"),
        ("X=1..12", "ceg"),
        ("x=-1:0", "abdh"),
        ("x>=12", "ef"),
        ("sample=b,H", "bh"),
        (["time!=0", "y=3"], "h"),
        ({"x": (None, 0), "sample": ["a", "h", "e"]}, "ah"),
    ],
)
def test_where_on_rows_and_on_samples(data, where, kept):
    table = data.to_frame()
    joined = read(table[["sample", "locus", "count", "size"]], samples=data.samples, where=where)
    assert "".join(read(table, where=where).samples.index) == "".join(joined.samples.index) == kept


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_mav": 0.1}, "Did you mean min_maf"),
        ({"min_maf": 5}, "from 0 to 0.5"),
        ({"ploidy": 2.5}, "one whole number"),
        ({"ploidy": [2, 4]}, "one whole number"),
        ({"contigs": pd.DataFrame({"locus": "m1", "contig": [1, 2]})}, 'row 2: locus "m1" is on "2" here'),
        ({"format": "vfc"}, "must be one of plink"),
        ({"columns": "colour=x"}, "ROLE is one of"),
        ({"where": "x"}, "COLUMN=VALUE"),
        ({"where": "x=77"}, 'nothing meets --where "x=77"'),
        ({"where": "colour=red"}, 'no column "colour"'),
        ({"pool_by": "colour"}, 'no column "colour"'),
        ({"pool_by": "grid"}, "--cell-size"),
        ({"loci": "m1,nope"}, 'no locus "nope"'),
        ({"max_sample_missing": 0}, "leaves no sample"),
        ({"encoding": "klingon"}, "unknown"),
        ({"samples": np.zeros((8, 2))}, "a path or a DataFrame"),
    ],
)
def test_faulty_options(data, options, message):
    with pytest.raises(InputError, match=message):
        read(data.to_frame(), **options)
