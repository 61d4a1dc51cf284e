"""Leaving out the samples, loci and contigs that the user names, and relatives."""

import pandas as pd
import pytest
import writers
from writers import locus_names, make_panel

from driftscape import InputError, read

TABLE = pd.DataFrame(
    [
        {"sample": sample, "pop": sample[:3], "contig": contig, "position": position, "count": 1, "size": 4}
        for sample in ("oak1", "oak2", "elm1")
        for contig, position in (("chr1", 5), ("chr1", 9), ("chrX", 5), ("chrM", 5))
    ]
)


def test_samples_by_name_or_from_a_file(file):
    listed = file("#FID IID\noak oak1\nelm elm1\n")
    for names in ("oak1,elm1", ["oak1", "ELM1"], ("oak1,elm1",), listed, str(listed), f"@{listed}"):
        data = read(TABLE, drop_samples=names)
        assert (
            list(data.samples.index) == ["oak2"] and '--drop-samples removed 2 samples: "oak1", "elm1".' in data.notices
        )


def test_a_dropped_sample_needs_no_place_and_a_pool_can_be_dropped():
    places = pd.DataFrame({"sample": ["oak1", "oak2"], "x": [1, 2], "y": 0})
    assert list(read(TABLE, samples=places, drop_samples="elm1").samples["x"]) == [1, 2]
    assert read(TABLE, drop_samples="oak1,elm", pool_by="pop").samples["pooled_samples"].to_dict() == {"oak": 1}


def test_loci_and_contigs(file):
    assert locus_names(read(TABLE, drop_loci="chr1:9,chrX:5", keep_sex_linked=True)) == ["chr1:5", "chrM:5"]
    assert locus_names(read(TABLE, drop_loci=file("chr1\t9\nchrX:5\n"))) == ["chr1:5"]
    for names in ("chrX,chrM", "X,MT"):
        data = read(TABLE, drop_contigs=names, keep_sex_linked=True)
        assert locus_names(data) == ["chr1:5", "chr1:9"] and not any("contigs" in text for text in data.warnings)


@pytest.mark.parametrize(
    ("option", "known"), [("drop_samples", "oak1"), ("drop_loci", "chr1:5"), ("drop_contigs", "X")]
)
def test_unknown_names_are_never_passed_over(option, known):
    assert any('have no "typo"' in warning for warning in read(TABLE, **{option: [known, "typo"]}).warnings)
    with pytest.raises(InputError, match='have no "typo"'):
        read(TABLE, **{option: "typo"})


def test_relatives_go_before_pooling(tmp_path):
    panel = make_panel(samples=20, loci=600, missing=0)
    panel.calls[0] = panel.calls[5]
    path = writers.allele_columns(panel, tmp_path)
    assert list(read(path, drop_relatives=True, pool_by="population").samples["pooled_samples"]) == [9, 10]
