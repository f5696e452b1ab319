"""The estimates of adjusted, clustered, capped and quantile metrics, against statsmodels and a bootstrap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from folds import HOUR, START, fold

SIZE = 4000
Y = {"type": "mean", "column": "y"}
SPEND, ORDERS = ({"type": kind, "event": "buy"} for kind in ("sum", "count"))
PER_ORDER = {"type": "ratio", "numerator": SPEND, "denominator": ORDERS}


@pytest.fixture
def random():
    return np.random.default_rng(0)


def people(random, treated=None):
    """Even arms, over three windows."""
    treated = np.arange(SIZE) % 2 == 1 if treated is None else treated
    time = START + random.integers(3 * HOUR, size=SIZE)
    names = {"experiment": "e", "variant": np.where(treated, "b", "control")}
    return pd.DataFrame({"time": time, "visitor": np.arange(SIZE), "treated": treated} | names)


def orders(random, visitors):
    """Orders in the hour on either side of exposure. A visitor's rate and basket persist."""
    who = np.repeat(np.arange(SIZE), random.poisson(random.gamma(2, 2, SIZE)))
    age = random.integers(-HOUR, HOUR, len(who))
    value = random.lognormal(3, 0.5, SIZE)[who] * random.lognormal(0, 0.3, len(who))
    time = visitors.time.to_numpy()[who] + age
    return pd.DataFrame({"time": time, "visitor": who, "event": "buy", "value": value, "later": age >= 0})


def last_row(metric, log, **settings):
    return fold({"metrics": {"m": metric}} | settings, log).results.iloc[-1]


def bootstrap_error(random, effect, draws=400):
    """The spread of `effect(weights)` over resamples of the visitors. It is good to about 4%."""
    return np.std(
        [effect(np.bincount(random.integers(SIZE, size=SIZE), minlength=SIZE)) for _ in range(draws)]
    )


def test_adjust_gives_the_effect_and_the_error_of_least_squares(random):
    log = people(random)
    log["tenure"] = np.where(random.random(SIZE) < 0.2, np.nan, 1e3 + random.gamma(2, 3, SIZE))
    log["channel"] = random.choice(["web", "app", "tv"], SIZE)
    log["y"] = random.normal(log.tenure.fillna(1e3) - 1e3 + 2 * (log.channel == "app") + 0.3 * log.treated)
    # The three levels add up to a constant, so one of them is idle.
    adjust = {"numbers": ["tenure"], "categories": {"channel": ["web", "app", "tv"]}}
    row = last_row(Y, log, adjust=adjust)

    known = [log.tenure.fillna(1e3), log.tenure.isna(), log.channel == "web", log.channel == "app"]
    known = np.column_stack(known).astype(float)
    fit = sm.OLS(log.y.to_numpy(), np.column_stack([np.ones(SIZE), log.treated, known - known.mean(0)])).fit()
    assert (row.mean_control, row.effect) == pytest.approx(tuple(fit.params[:2]), rel=1e-4)
    assert row.std_error == pytest.approx(fit.bse[1], rel=1e-4)


@pytest.mark.parametrize(
    ("metric", "settings"), [(PER_ORDER | {"cuped": "1h"}, {}), (PER_ORDER, {"adjust": {"history": "1h"}})]
)
def test_an_adjusted_ratio_matches_two_regressions_and_their_bootstrap(random, metric, settings):
    visitors = people(random)
    log = orders(random, visitors)
    after, before = (
        np.column_stack([np.bincount(own.visitor, weights, SIZE) for weights in (own.value, None)])
        for own in (log[log.later], log[~log.later])
    )
    known = np.column_stack([before, before[:, 0] == 0]) if settings else before

    def effect(weights):
        design = np.column_stack([np.ones(SIZE), visitors.treated, known - np.average(known, 0, weights)])
        root = np.sqrt(weights)[:, None]
        (spend, count), (more_spend, more_orders) = np.linalg.lstsq(design * root, after * root)[0][:2]
        return (spend + more_spend) / (count + more_orders) - spend / count

    log = pd.concat([visitors, log])
    row = last_row(metric, log, **settings)
    assert row.effect == pytest.approx(effect(np.ones(SIZE)))
    assert row.std_error == pytest.approx(bootstrap_error(random, effect), rel=0.12)
    assert row.std_error < 0.85 * last_row(PER_ORDER, log).std_error


def test_clusters_give_the_error_of_a_cluster_robust_regression(random):
    account = random.choice(600, SIZE, p=random.dirichlet(np.full(600, 2)))
    log = people(random, treated=account % 2 == 1)
    log = log.assign(account=account, y=random.normal(random.normal(5, 1, 600)[account]))
    row = last_row(Y, log, columns={"cluster": "account"})
    fit = sm.OLS(log.y.to_numpy(), sm.add_constant(log.treated.to_numpy(float))).fit(
        cov_type="cluster", cov_kwds={"groups": account}
    )
    assert row.effect == pytest.approx(fit.params[1])
    assert row.std_error == pytest.approx(fit.bse[1], rel=0.01)
    assert row.std_error > 2 * last_row(Y, log).std_error


def test_a_percentile_cap_gives_the_error_of_a_bootstrap_that_finds_the_cap_afresh(random):
    log = people(random).assign(y=(random.random(SIZE) < 0.4) * random.lognormal(3, 1.5, SIZE))
    y, treated = log.y.to_numpy(), log.treated.to_numpy()

    def effect(weights):
        cap = np.quantile(y, 0.95, weights=weights * (y > 0), method="inverted_cdf")
        return np.diff([np.average(np.minimum(y, cap), weights=weights * arm) for arm in (~treated, treated)])

    row = last_row(Y | {"cap": "95%"}, log)
    assert 0.95 <= np.mean(y[y > 0] <= row.cap) < 0.96
    assert row.std_error == pytest.approx(bootstrap_error(random, effect), rel=0.12)


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_a_quantile_of_events_has_the_error_of_a_bootstrap_over_visitors(random, q):
    visitors = people(random)
    log = orders(random, visitors).query("later").sort_values("value")
    values, who = log.value.to_numpy(), log.visitor.to_numpy()
    treated = visitors.treated.to_numpy()[who]

    def quantiles(weights):
        totals = [np.cumsum(weights[who] * arm) for arm in (~treated, treated)]
        return [values[np.searchsorted(total, q * total[-1])] for total in totals]

    row = last_row({"type": "quantile", "quantile": q, "event": "buy"}, pd.concat([visitors, log]))
    assert [row.mean_control, row.mean_variant] == pytest.approx(quantiles(np.ones(SIZE)), rel=0.02)
    error = bootstrap_error(random, lambda weights: np.diff(quantiles(weights)))
    assert row.std_error == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize("q", [0.05, 0.3, 0.5, 0.62, 0.95])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_quantiles_are_right_among_negatives_zeros_and_ties(random, q, unit):
    kinds = [-random.lognormal(0, 2, SIZE), np.full(SIZE, -3), np.zeros(SIZE), np.full(SIZE, 9.99)]
    kinds.append(random.lognormal(6, 1, SIZE))
    log = people(random).assign(y=unit * np.choose(random.choice(5, SIZE), kinds))
    row = last_row({"type": "quantile", "quantile": q, "column": "y"}, log)
    exact = [np.quantile(log.y[log.treated == arm], q, method="inverted_cdf") for arm in (False, True)]
    assert [row.mean_control, row.mean_variant] == pytest.approx(exact, rel=0.02, abs=0)
