"""Models written after the tuning of kernel and sieve was fixed. None was used to change it.

Each returns (data, formula, truth). A curve's truth is a Series by dose.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr


def _treated(rng, log_odds):
    return 1 * (rng.random(len(log_odds)) < expit(log_odds))


def laboratory(n, rng):
    """A skewed severity, a log-normal test result, and a count of earlier visits."""
    u, age, sex = rng.gamma(4, 0.5, n) - 2, rng.uniform(-1.5, 1.5, n), rng.integers(2, size=n)
    a = _treated(rng, -0.3 + 1.1 * np.tanh(u) + 0.4 * age - 0.3 * sex)
    w = np.exp(1.2 * u + 0.3 * age + 0.7 * rng.normal(size=n))
    z = rng.poisson(4 * (u + 2) + a)
    y = a * (1 + 0.3 * u) + 2 * np.logaddexp(0, u) + np.abs(age) + 0.5 * sex + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "a": a, "age": age, "sex": sex, "w": w, "z": z})
    return data, "y ~ a + age + sex | w | z", 1.0


def registry(n, rng):
    """Two confounders, a category, a proxy on a five-point scale, and costs with a long tail."""
    u1, x, *noise = rng.standard_normal((6, n))
    u2, region = rng.beta(2, 4, n) * 5 - 5 / 3, rng.integers(4, size=n)
    a = _treated(rng, 0.6 * np.tanh(u1) + 0.4 * u2 - 0.3 * x + 0.2 * (region - 2))
    mean = np.exp(0.3 * u1 + 0.25 * u2 + 0.2 * x + 0.2 * (region == 3))
    columns = {"y": 0.5 * a + mean * rng.gamma(4, 0.25, n), "a": a, "x": x}
    columns |= {"w1": u1 + 0.6 * noise[0], "w2": np.exp(u2 + 0.5 * noise[1])}
    columns |= {"z1": np.digitize(u1 + 0.5 * noise[2], [-1.2, -0.4, 0.4, 1.2])}
    columns |= {"z2": u2 - 0.2 * u1 + 0.3 * a + 0.6 * noise[3]}
    data = pd.DataFrame(columns | {"region": pd.Categorical(region)})
    return data, "y ~ a + x + region | w1 + w2 | z1 + z2", 0.5


def noisy_proxies(n, rng):
    """Proxies that are half noise, a confounder that levels off, and three covariates."""
    u, x1, x2, *noise = rng.standard_normal((6, n))
    x3 = rng.integers(2, size=n)
    a = _treated(rng, 0.7 * u + 0.3 * x1 - 0.3 * x2 * x3)
    y = a * (1 + 0.4 * x1) + 2 * np.arcsinh(u) + 0.5 * x1 * x2 + x3 + 0.8 * noise[0]
    columns = {"w": u + 0.3 * x2 + noise[1], "z": u - 0.3 * x1 + 0.2 * a + noise[2]}
    data = pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2, "x3": x3} | columns)
    return data, "y ~ a + x1 + x2 + x3 | w | z", 1.0


def deaths(n, rng):
    """A yes-or-no outcome, a confounder with two modes, and a quarter of the rows treated."""
    x, *noise = rng.standard_normal((4, n))
    u = rng.choice([-0.8, 0.8], n) + 0.6 * noise[0]
    a = _treated(rng, -1.2 + 0.7 * u + 0.3 * x)
    y = 1 * (rng.random(n) < 0.15 * a + 0.7 * expit(-1 + 1.2 * u + 0.5 * x))
    columns = {"w": u + 0.6 * rng.laplace(size=n), "z": np.exp(u - 0.3 * x + 0.7 * noise[1])}
    return pd.DataFrame({"y": y, "a": a, "x": x} | columns), "y ~ a + x | w | z", 0.15


def _curved(n, rng, log_odds):
    u, x, *noise = rng.standard_normal((5, n))
    a = _treated(rng, log_odds(u, x))
    y = a + u + 0.3 * u**2 + 0.5 * x**2 + noise[0]
    columns = {"y": y, "a": a, "x": x, "w": u + 0.6 * noise[1], "z": u + 0.6 * noise[2]}
    return pd.DataFrame(columns), "y ~ a + x | w | z", 1.0


def rare_treatment(n, rng):
    """About one row in fifteen is treated, more often at either end of x."""
    return _curved(n, rng, lambda u, x: -3.1 + 0.6 * np.tanh(u) + 0.4 * np.abs(x))


def no_overlap(n, rng):
    """Almost nobody with a low x is treated, and the outcome bends there."""
    return _curved(n, rng, lambda u, x: -1.8 + 3 * np.minimum(x, 0.6) + 0.4 * u)


def earlier_reading(n, rng):
    """For single_proxy: W levels off in the untreated outcome, which is narrower if treated."""
    x, *noise = rng.standard_normal((3, n))
    a = _treated(rng, -0.4 + 0.4 * x)
    untreated = 0.5 * np.sin(x) + np.where(a, 0.5 + 0.7 * noise[0], noise[0])
    w = np.arcsinh(2 * (untreated + 0.5 * noise[1])) + 0.2 * x
    return pd.DataFrame({"y": untreated + a, "a": a, "x": x, "w": w}), "y ~ a + x | w", 1.0


def _curve(doses, mean):
    return pd.Series(mean(np.array(doses)), doses)


def pollutant(n, rng):
    """A log-normal exposure that does harm above a threshold, and more to the frail."""
    u, x, *noise = rng.standard_normal((6, n))
    a = np.exp(2 + 0.25 * u + 0.1 * x + 0.6 * noise[0])

    def harm(dose):
        return 2 * expit((dose - 10) / 2.5)

    y = harm(a) * (1 + 0.2 * u) + np.logaddexp(0, 1.5 * u) - np.logaddexp(0, 1.5 * x) + noise[1]
    columns = {"y": y, "a": a, "x": x, "w": np.exp(u + 0.6 * noise[2]), "z": u + 0.7 * noise[3]}
    return pd.DataFrame(columns), "y ~ a + x | w | z", _curve([2.5, 4, 6, 8, 11, 15, 24], harm)


def sleep(n, rng):
    """Hours, recorded to the half, with the least risk of a yes-or-no outcome near seven."""
    u, noise = rng.uniform(-1.7, 1.7, n), rng.standard_normal((3, n))
    a = np.round(2 * (7 - 0.4 * u + 1.1 * noise[0])) / 2

    def risk(hours):
        return 0.55 - 0.3 * np.exp(-((hours - 7.2) ** 2) / 4)

    columns = {"y": 1 * (rng.random(n) < risk(a) + 0.2 * np.sin(u)), "a": a}
    columns |= {"w": u + 0.6 * noise[1], "z": rng.poisson(5 * np.exp(0.5 * u))}
    return pd.DataFrame(columns), "y ~ a | w | z", _curve([4.5, 5.5, 6.5, 7, 7.5, 8.5, 9.5], risk)


def titrated(n, rng):
    """A dose that follows severity closely, a response with little noise, and two W."""
    u, *noise = rng.standard_normal((6, n))
    a = 5 + u + noise[0]

    def relief(dose):
        return 4 * np.tanh((dose - 4.5) / 2.5)

    y = relief(a) - u * (1 + 0.1 * (a - 5)) + 0.2 * (u**2 - 1) + 0.4 * noise[1]
    columns = {"y": y, "a": a, "w1": u + 0.5 * noise[2], "w2": expit(u + 0.7 * noise[3])}
    data = pd.DataFrame(columns | {"z": u + 0.1 * a + 0.4 * noise[4]})
    return data, "y ~ a | w1 + w2 | z", _curve([2.5, 3.8, 4.5, 5, 5.5, 6.2, 7.5], relief)


def fertiliser(n, rng):
    """A uniform dose whose yield rises, dips and rises, with errors that grow with it."""
    u, x, *noise = rng.standard_normal((5, n))
    a = 100 * ndtr(0.4 * u + 0.2 * x + np.sqrt(0.8) * noise[0])

    def crop(dose):
        return dose / 40 + 0.7 * np.sin(dose / 14)

    y = crop(a) + 1.2 * np.tanh(u) + 0.5 * x + (0.4 + a / 150) * rng.laplace(size=n)
    columns = {"y": y, "a": a, "x": x, "w": u + 0.5 * noise[1], "z": (u + 0.6 * noise[2]) ** 3}
    return pd.DataFrame(columns), "y ~ a + x | w | z", _curve([5, 20, 35, 50, 65, 80, 95], crop)
