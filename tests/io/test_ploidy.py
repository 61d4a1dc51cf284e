"""Which samples without a heterozygote are counted as one gene copy."""

import numpy as np
import pandas as pd
import pytest

from driftscape import read

LOCI = 600


def ploidies(dosages):
    table = pd.DataFrame(dosages, columns=[f"snp{k}" for k in range(LOCI)])
    data = read(table.rename(index="plant{}".format).reset_index(names="sample"))
    return (data.census.called_copies / data.census.typed_loci).tolist()


def inbred(rng, frequencies, inbreeding):
    first, second = rng.random((2, len(inbreeding), LOCI)) < frequencies
    return first * 1 + np.where(rng.random(first.shape) < np.array(inbreeding)[:, None], first, second)


@pytest.mark.parametrize("seed", range(5))
def test_selfers_stay_diploid(seed):
    rng = np.random.default_rng(seed)
    dosages = inbred(rng, rng.uniform(0.1, 0.9, LOCI), 1 - 0.5 ** (rng.geometric(0.1, 30) - 1))
    assert not (dosages == 1).any(axis=1).all()
    assert set(ploidies(dosages)) == {2}


@pytest.mark.parametrize("left", [[0, 0, 0, 0], [0, 0, 0.02, 0.1, 0.3, 0.6]], ids=["island", "edge of a range"])
def test_populations_that_lost_their_diversity_stay_diploid(left):
    rng = np.random.default_rng(1)
    frequencies = rng.uniform(0.1, 0.9, LOCI)
    fixed = rng.random(LOCI) < frequencies
    poor = [inbred(rng, np.where(rng.random(LOCI) < share, frequencies, fixed), [0]) for share in left]
    assert set(ploidies(np.vstack([*poor, inbred(rng, frequencies, [0] * 20)]))) == {2}


@pytest.mark.parametrize("diploids", [0, 1, 20])
def test_drawn_reads_count_once_beside_ordinary_diploids(diploids):
    rng = np.random.default_rng(2)
    dosages = inbred(rng, rng.uniform(0.1, 0.9, LOCI), [1] * 8 + list(rng.uniform(0, 0.5, diploids)))
    dosages[1] = dosages[0]  # one skeleton, sampled twice
    assert ploidies(dosages) == [1] * 8 + [2] * diploids
