"""Each quicker way to a sum gives what the plain way gives."""

import numpy as np
import pytest

import pcireg as pci
from pcireg.data import products
from pcireg.data.products import gram_of, products_of
from pcireg.data.scratch import reusing_memory, scratch
from pcireg.models.two_stage import base as two_stage
from pcireg.moments.block import cross
from pcireg.moments.outcome import OutcomeEquations

F = "y ~ a + x1 + x2 | w | z"
BINARY = F.replace("y ~", "high ~")


@pytest.fixture(scope="module")
def data():
    rng, data = np.random.default_rng(0), pci.datasets.cui(2500, seed=0).data
    high = (data["y"] > 4 * rng.logistic(1, size=2500)) * 1
    return data.assign(
        high=high, half=data["x1"] > 0.25, sign=2 * high - 1, weight=rng.uniform(1, 2, 2500)
    )


def assert_same(found, expected):
    np.testing.assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-8)


@pytest.mark.parametrize("rows", [100, 2048, 3000])
@pytest.mark.parametrize("width", [1, 2, 9, 10, 17, 33, 70])
@pytest.mark.parametrize("order", "CF")
def test_products_in_runs(rows, width, order, monkeypatch):
    monkeypatch.setattr(products, "_USES_PANELS", True)
    rng = np.random.default_rng(0)
    matrix = np.array(rng.normal(size=(rows, width + 1)), order=order)
    left, right = matrix[:, 1:], matrix[:, :-1]
    np.testing.assert_allclose(products_of(left, right), left.T @ right, atol=1e-10)
    np.testing.assert_allclose(gram_of(left), left.T @ left, atol=1e-10)
    for factor in (rng.normal(size=rows), rng.uniform(size=rows)):
        np.testing.assert_allclose(cross(left, factor, left), left.T * factor @ left, atol=1e-10)


@pytest.mark.parametrize(
    ("blas", "found", "expected"),
    [
        ("openblas64", ["AVX2", "AVX512_SKX"], True),
        ("scipy-openblas", ["X86_V3", "X86_V4"], True),
        ("scipy-openblas", ["X86_V3"], False),
        ("mkl-sdl", ["X86_V4"], False),
        ("accelerate", None, False),
    ],
)
def test_panels_are_for_openblas_with_avx512(blas, found, expected):
    config = {"Build Dependencies": {"blas": {"name": blas}}}
    config |= {"SIMD Extensions": {"found": found}} if found else {}
    assert products._has_direct_kernels(config) is expected


@pytest.mark.parametrize("cov_type", ["HC0", "jackknife"])
def test_a_fit_is_the_same_with_panels_and_without(data, cov_type, monkeypatch):
    fits = []
    for uses_panels in (True, False):
        monkeypatch.setattr(products, "_USES_PANELS", uses_panels)
        fits.append(pci.doubly_robust(F, data).fit(cov_type))
    assert_same(*fits)


@pytest.mark.parametrize("cov_type", ["HC0", "jackknife"])
@pytest.mark.parametrize(
    "model",
    [
        lambda d: pci.doubly_robust(F, d, weights="weight"),
        lambda d: pci.doubly_robust(
            BINARY, d, link="logit", treatment_formula="high ~ a + x1 | w | z"
        ),
        lambda d: pci.outcome_bridge(BINARY.replace("~ a", "~ C(a, Treatment(1))"), d, link="log"),
        lambda d: pci.outcome_bridge(BINARY, d.assign(a=5 - 3 * d["a"]), link="logit"),
    ],
)
def test_both_arms_from_the_observed_rows(data, model, cov_type, monkeypatch):
    found = model(data).fit(cov_type)
    assert found._fit_with_rows("this").solution.solved["h"].block.step is not None
    by_group = found.effect(by="half").summary_frame()
    monkeypatch.setattr(OutcomeEquations, "in_both_arms", lambda *args: None)
    expected = model(data).fit(cov_type)
    assert_same(found, expected)
    np.testing.assert_allclose(by_group, expected.effect(by="half").summary_frame(), 1e-7, 1e-12)


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("y", "gaussian"),
        ("high", "binomial"),
        ("C(high, Treatment(1))", "binomial"),
        ("C(sign)", "binomial"),
    ],
)
def test_a_first_stage_from_the_known_products(data, outcome, family, monkeypatch):
    rows = data.assign(w=50 * data["w"] + 1000)
    model = pci.glm2s(F.replace("y", outcome), rows, family=family, weights="weight")
    found = model.fit()
    monkeypatch.setattr(two_stage, "known_products", lambda *args: None)
    assert_same(found, model.fit())


def test_memory_is_reused_only_once_no_view_is_left():
    with reusing_memory():
        first = scratch(4, 8192)
        place, view = first.ctypes.data, first.T[:5, 1:]
        del first
        second = scratch(4, 8192)
        assert not np.shares_memory(second, view)
        del view
        assert scratch(3, 8192).ctypes.data == place


@pytest.mark.parametrize(
    "model",
    [
        lambda d: pci.doubly_robust("y ~ a * x1 + x2 | w | z", d, weights="weight"),
        lambda d: pci.glm2s(BINARY, d, family="binomial", weights="weight"),
    ],
)
def test_partitions_of_several_chunks(data, model):
    rows = data.sample(40_000, replace=True, random_state=0, ignore_index=True)
    frame = pytest.importorskip("dask.dataframe").from_pandas(rows, 2)
    assert_same(model(frame).fit("HAC", {"maxlags": 2}), model(rows).fit("HAC", {"maxlags": 2}))
