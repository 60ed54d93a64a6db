"""Options of the wrong type, spelling or name get the same answer from every estimator."""

import inspect

import numpy as np
import pytest
from cases import CASES

import pcireg as pci

CHOICES = {"method", "estimand", "scale", "link", "form", "weighting", "missing", "cov_type"}
F, D = "y ~ a + x | w | z", pci.datasets.linear(300, seed=0).data


@pytest.mark.parametrize("case", [c for c in CASES if not c.is_tuned], ids=lambda c: c.name)
def test_an_array_in_place_of_a_word(case):
    def refuses(call, signature_of):
        for name in CHOICES.intersection(inspect.signature(signature_of).parameters):
            with pytest.raises(pci.PCIError):
                call(**{name: np.array(["ate", "att"])})

    model = case.model()
    refuses(lambda **option: case.model(**option).fit(), getattr(pci, case.name))
    refuses(model.fit, model.fit)
    refuses(effect := model.fit().effect, effect)


def test_a_method_has_the_same_spellings_everywhere():
    by_name = {case.name: case for case in CASES}
    for name, typed, meant in [
        ("case_control", "Doubly robust", "doubly_robust"),
        ("mediation", "multiply-robust", "multiply_robust"),
        ("fortified", "outcome", "outcome_bridge"),
    ]:
        assert by_name[name].model(method=typed)._method == meant


@pytest.mark.parametrize(
    ("function", "arguments", "keyword", "advice"),
    [
        (pci.select_proxies, ("y ~ a + x", D, ["w", "z"]), "absorb", r"write C\(name\)"),
        (pci.negative_controls, (F, D), "absorb", r"write C\(name\)"),
        (pci.diagnose, (F, D), "groups", 'write cov_type="cluster", cov_kwds='),
    ],
)
def test_functions_advise_on_keywords_as_constructors_do(function, arguments, keyword, advice):
    with pytest.raises(pci.PCIError, match=advice) as caught:
        function(*arguments, **{keyword: "x"})
    assert isinstance(caught.value, TypeError)


def test_the_advice_for_a_text_outcome_counts_the_cases():
    with pytest.raises(pci.DataError, match=r"I\(y == 'case'\)"):
        pci.case_control(F, D.assign(y=np.where(D["y"] > 0, "case", "control")))


def test_a_loaded_effect_keeps_its_caveats(tmp_path):
    with pytest.warns(pci.WeakProxyWarning):
        pci.ols2s(F, D.assign(z=D.index % 7)).fit().save(tmp_path / "weak.json")
    assert "Weak proxies" in str(pci.load(tmp_path / "weak.json").effect())
