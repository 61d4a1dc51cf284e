import pytensor
import pytest

import driftscape as ds


@pytest.fixture
def plain_python():
    """Evaluate PyTensor graphs without compiling them."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="session")
def surfaces():
    return ds.simulate.field(sites=25, loci=6, copies=60, F=0.2, range=30, missing=0.1, random_seed=3)


@pytest.fixture(scope="session")
def field_fit(surfaces):
    """A full fit of six loci at 25 sites. Tests must not change it."""
    return ds.BetaField(surfaces.data).fit(random_seed=1, cores=1, progress=False)
