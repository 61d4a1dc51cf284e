"""The spatial admixture model as a PyMC script, to copy and change. Run it with ``python models/admixture.py``.

``ds.fit`` gives any such model the search, the effective loci, the verdict and the report. ``ds.Admixture`` is several
times as fast: it has the same posterior, in coordinates that suit it.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import driftscape as ds


def build(
    covariance: np.ndarray, distances: np.ndarray, loci: float, clusters: int, references: np.ndarray | None = None
) -> pm.Model:
    """The model for a covariance between samples, their scaled distances, and the number of loci.

    ``references`` (samples, clusters) marks the samples that are held nearly pure for each cluster.
    """
    samples = len(covariance)
    with pm.Model() as model:
        w = ds.distributions.Ancestry("w", clusters, shape=(samples, clusters))
        if references is not None:
            pm.Potential("references_are_pure", ds.distributions.reference_penalty(w, references, loci))
        drift = ds.distributions.admixture_covariance(
            w,
            alpha0=pm.HalfNormal("alpha0", shape=clusters),
            alphaD=pm.HalfNormal("alphaD", shape=clusters),
            alpha2=pm.Uniform("alpha2", 0, 2, shape=clusters),
            mu=pm.HalfNormal("mu", shape=clusters),
            distances=distances,
        )
        eta = pm.HalfNormal("eta", shape=samples)
        ds.distributions.ProjectedWishart("covariance", drift + pt.diag(eta), loci, observed=covariance)
    return model


def main() -> ds.Fit:
    data = ds.simulate.admixture(clusters=2, side=4, loci=300, random_seed=1).data
    summed = ds.covariance(data)
    # A quick fit of our own model says which samples are purest, and where to start.
    rough = ds.Admixture(data, clusters=2).fit(quick=True, random_seed=1)
    pure = np.column_stack([data.samples.index.isin(names) for names in rough.references])
    start = {"w": rough.idata["posterior"]["w"].mean(("chain", "draw")).to_numpy()}
    model = build(summed.matrix, summed.distances, summed.loci, 2, pure)
    return ds.fit(model, summed, starts=start, random_seed=1)


if __name__ == "__main__":
    print(main())
