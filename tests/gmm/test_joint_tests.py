"""A joint test says so if the clusters are too few for it."""

import numpy as np
import pytest

import pcireg as pci
from pcireg.errors import silenced

NAMES = [f"x{i}" for i in range(6)]


def fitted(cov_type, clusters):
    rng, data = np.random.default_rng(1), pci.datasets.linear(1500, seed=0).data
    data = data.assign(g=data.index % clusters, **{x: rng.normal(size=1500) for x in NAMES})
    with silenced():
        model = pci.ols2s(f"y ~ a + x + {' + '.join(NAMES)} | w | z", data)
        return model.fit(cov_type, {"groups": "g"})


@pytest.mark.parametrize("cov_type", ["cluster", "jackknife", "survey"])
def test_too_few_clusters_for_the_constraints(cov_type, tmp_path):
    res = fitted(cov_type, 6)
    with silenced():
        res.save(tmp_path / "fit.json")
    for results in (res, pci.load(tmp_path / "fit.json"), res.first_stage["w"]):
        with pytest.warns(pci.FewClustersWarning, match="5 degrees .* only 5, so the p-value"):
            results.wald_test(", ".join(NAMES[:5]))
    assert res.f_test("x0").pvalue == pytest.approx(res.t_test("x0", use_t=True).pvalue)
    assert 0 < fitted(cov_type, 100).wald_test(", ".join(NAMES)).pvalue < 1


def test_a_jackknife_that_is_all_but_singular():
    with pytest.warns(pci.FewClustersWarning, match="singular"):
        fitted("jackknife", 6).f_test(", ".join(NAMES))
