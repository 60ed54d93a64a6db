"""The report: what it says, what it must not hold, and how a browser shows it."""

import html
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import CASES
from matplotlib import pyplot
from matplotlib.figure import Figure
from support import DATA

import pcireg as pci
from pcireg.pages import checks, diagram

F = "y ~ a + x | w | z"
GRAPH = "u [latent]; {u x} -> {a y w z}; z -> a -> y"
HOSTILE = '</td><script>document.title="ran"</script><img src=x> $\\bad$ &'


@pytest.fixture(scope="module")
def data():
    return pci.datasets.linear(600, seed=0).data


@pytest.fixture(scope="module")
def res(data):
    return pci.ols2s(F, data).fit()


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Write a report and return its words. Figures are made but, for speed, not rendered."""
    monkeypatch.setattr(Figure, "savefig", lambda *args, **options: None)

    def words(thing, **options):
        thing.report(tmp_path / "report.html", **options)
        body = (tmp_path / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())

    return words


@pytest.fixture
def no_plots(monkeypatch):
    for module in (checks, diagram):
        monkeypatch.setattr(module, "can_plot", lambda: False)


def assert_complete(words, res):
    description = res._record.description
    assert "Assumptions for the reader" in words and "Not stated" not in words
    assert all(" ".join(note.split()) in words for note in description.notes)
    assert f"{res.bse[description.effects[0]]:.4f}" in words or "ratio" in words
    assert f"pcireg {pci.__version__}" in words and "nan" not in words.split()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_estimator_fitted_and_loaded(case, read, tmp_path):
    res = case.fit()
    words = read(res)
    assert_complete(words, res)
    res.save(tmp_path / "fit.json")
    stored = read(pci.load(tmp_path / "fit.json"))
    assert_complete(stored, res)
    for start, end in (("Assumptions for", "Covariates come"), (" Methods ", " Versions ")):
        pattern = f"{start}(.*?){end}|$"
        assert re.search(pattern, stored).group() == re.search(pattern, words).group()


def test_the_files_of_earlier_releases(read, no_plots):
    for path in (DATA / "saved-v1").glob("*.json"):
        words = read(pci.load(path))
        assert_complete(words, pci.load(path))
        assert "install matplotlib" in words


@pytest.mark.parametrize("method", ["ols2s", "bounds"])
def test_the_estimate_stands_beside_regression(read, no_plots, method):
    data = pci.datasets.binary(1500, seed=0).data
    model = getattr(pci, method)(F, data)
    words = read(model.fit(reps=20, seed=0) if method == "bounds" else model.fit(), digits=3)
    for name, terms in (("covariates", "x"), ("covariates and proxies", "x + w + z")):
        peer = smf.ols(f"y ~ a + {terms}", data).fit(cov_type="HC0")
        assert f"on the {name} ATE {peer.params['a']:.3f} {peer.bse['a']:.3f}" in words


def test_regressions_beside_a_jackknife_say_that_they_are_not_one(data, res, read, no_plots):
    assert "regressions have sandwich errors" in read(pci.ols2s(F, data).fit("jackknife"))
    assert "regressions have sandwich errors" not in read(res)


def test_every_warning_is_kept(data, read, no_plots, tmp_path):
    awkward = data.assign(z=np.sin(data.index), twice=2 * data["x"])
    with pytest.warns(pci.PCIWarning) as caught:
        model = pci.ols2s("y ~ a + x + twice | w | z", awkward)
        res = model.fit("cluster", {"groups": data.index % 4})
    assert len(caught) >= 4
    res.save(tmp_path / "fit.json")
    for thing in (res, pci.load(tmp_path / "fit.json"), pci.compare({"Mine": res})):
        words = read(thing)
        assert all(" ".join(str(warning.message).split()) in words for warning in caught)


def test_the_users_diagram_is_checked(data, res, read, no_plots):
    assert "valid in this graph" in read(res, graph=GRAPH, labels={"y": "Days"})
    words = read(res, graph=GRAPH + "; a -> w")
    assert f'{F} is not valid: "W is a valid proxy" fails' in words and "w <- a" in words
    assert "too few proxies" in read(res, graph=GRAPH + "; v [latent] v -> {a y w z}")
    other = pci.check_graph(GRAPH, "y ~ a | w | z")
    assert "it has another formula" in read(res, graph=other)
    single = pci.single_proxy("y ~ a + x | w", data).fit()
    assert "was not checked against the diagram" in read(single, graph=GRAPH)
    within = pci.ols2s(F, data.assign(site=data.index % 5), absorb="site").fit()
    assert "Verdict valid" in read(within, graph=GRAPH + "; site -> {a y}")
    moved = pci.ols2s("y ~ x + a | w | z", data, treatment="a").fit()
    assert "Verdict valid" in read(moved, graph=GRAPH + "; a [exposure]")


def test_a_comparison_of_every_kind_of_column(data, res, read):
    fits = {
        "Plain": pci.unconfounded(F, data).fit(),
        "Proximal": res,
        "Ratio": pci.ols2s(F, data.assign(y=data["y"] + 9)).fit().effect(scale="ratio"),
        "Pooled": pci.pool(pci.ols2s(F, data.iloc[i:]).fit() for i in (0, 5)),
        "OLS": smf.ols("y ~ a", data).fit(),
    }
    words = read(pci.compare(fits, digits=2, stars=True, labels={"a": "Drug"}), graph=GRAPH)
    assert f"Proximal ATE {res.ate:.2f}***" in words and "Ratio of means" in words
    assert f"{fits['OLS'].params['a']:.2f}" in words and "Rubin's rules" in words
    assert words.count("Latent positivity") == words.count("Verdict") == 1
    assert "as good as random. (Plain)" in words and "The effect of Drug on y" in words


def test_conditional_effects_in_a_comparison(data, read, no_plots):
    slopes = pci.unconfounded(F, data, method="aipw").fit().cate("x")
    words = read(pci.compare({"By x": slopes}))
    assert f"{slopes.params['x']:.4f} {slopes.bse['x']:.4f}" in words


def test_many_outcomes_have_their_adjusted_tests(data, read, no_plots):
    res = pci.many_outcomes("y + I(y > 1) ~ a + x | w | z", data).fit()
    words = read(res, graph=GRAPH)
    assert_complete(words, res)
    assert "adjusted_pvalue" in words and "Holm" in words
    assert f" {res.params.iloc[0]:.1f}***" in str(res.summary(digits=1, stars=True))


def test_refusals_leave_no_file(data, res, tmp_path):
    path = tmp_path / "report.html"
    for action in (
        lambda: res.report(tmp_path / "report.pdf"),
        lambda: res.report(path, graph="u [latent] u -> {a y}"),
        lambda: res.report(path, alpha=95),
        lambda: res.report(path, title=3),
        lambda: res.report(path, labels={"Y": "Days"}),
        lambda: pci.compare([smf.ols("y ~ a", data).fit()]).report(path),
    ):
        with pytest.raises(pci.PCIError):
            action()
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def hostile_page(data, tmp_path_factory):
    path, open_figures = tmp_path_factory.mktemp("page") / "report.html", pyplot.get_fignums()
    named = data.assign(a=np.where(data["a"] == 1, HOSTILE, " none")).rename(columns={"w": "<b>w"})
    res = pci.ols2s('y ~ a + x | Q("<b>w") | z', named.set_axis(data.index + 987654321)).fit()
    res.report(path, title=HOSTILE, confounder=HOSTILE, labels={"y": HOSTILE})
    assert pyplot.get_fignums() == open_figures
    return path


def test_the_page_is_escaped_and_holds_no_row_and_no_address(hostile_page, data):
    text = re.sub(r'"data:image/svg\+xml;base64,[\w+/=]+"', "", hostile_page.read_text("utf-8"))
    tags = set(re.findall(r"<(\w+)", text))
    assert html.escape(HOSTILE) in text and not tags & {"script", "b", "link", "a", "iframe"}
    assert not re.search(r"https?:|url\(|<img src=x|98765\d{4}", text)
    assert not any(f"{value:.6f}"[:-1] in text for value in data[["y", "w"]].to_numpy().ravel())


PROBE = """<script>addEventListener("load", () => { document.body.dataset.seen = [
  [...document.images].filter(image => image.naturalWidth > 100).length, document.images.length,
  document.documentElement.scrollWidth <= innerWidth, document.title != "ran"] })</script>"""


def test_in_chromium(hostile_page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("there is no chromium on the PATH")
    # The page forbids scripts, so the one that measures it goes in a copy without that policy.
    probed, printed = tmp_path / "probed.html", tmp_path / "report.pdf"
    text = re.sub("<meta http-equiv[^>]*>", PROBE, hostile_page.read_text("utf-8"))
    probed.write_text(text, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=500,800"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path}/user",
    ]
    command += ["--dump-dom", f"--print-to-pdf={printed}", probed.as_uri()]
    run = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=True)
    assert 'data-seen="4,4,true,true"' in run.stdout
    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", printed.read_bytes())) <= 8
