"""Merges that allow empty groups, against NumPy on the visitors themselves."""

import numpy as np
import pytest

from peekproof.stats.moments import Moments, comoment_name, mean_name
from peekproof.stats.runs import Runs


def test_each_merge_gives_the_moments_of_its_visitors():
    random = np.random.default_rng(0)
    group = random.choice([1, 2, 4, 5], 60)
    y, x = 1e9 + random.normal(size=60), random.normal(size=60)
    y[group == 5] = 1e25
    own = Moments.of(y, x, group=group, groups=7)
    for found, members in [
        (own.so_far(), lambda at: group <= at),
        (own.others(), lambda at: group != at),
        (own.plus(own[::-1])[:3], lambda at: (group == at) | (group == 6 - at)),
        (own.pooled(group=np.arange(7) // 3, groups=3), lambda at: group // 3 == at),
    ]:
        for at in range(len(found.n)):
            rows, expected = members(at), [0] * 6
            if n := rows.sum():
                (m2, cross), (_, m2_x) = np.cov(y[rows], x[rows], ddof=0) * n
                expected = [n, y[rows].mean(), m2, x[rows].mean(), m2_x, cross]
            np.testing.assert_allclose(list(found[at].columns().values()), expected, rtol=1e-5)


def test_a_constant_keeps_a_variance_of_exactly_0():
    own = Moments.of(np.full(9, 0.1), group=np.array([1, 1, 1, 2, 4, 4, 4, 4, 5]), groups=6)
    for merged in (own.so_far(), own.others(), own.pooled(group=np.zeros(6, int), groups=1)):
        assert not merged.m2.any()


def test_any_number_of_variables_merge_as_two_do():
    values, group = np.random.default_rng(0).normal(size=(4, 30)), np.arange(30) % 7 % 3
    own, runs = Moments.of_variables(list(values), group=group, groups=3), Runs.even(1, 3)
    merges = [own.merged(runs)[0], own.running(runs)[2], own.so_far()[2], own[0].plus(own.others()[0])]
    for merged in [*merges, own.pick([3, 2, 0, 1]).pick([2, 3, 1, 0]).merged(runs)[0]]:
        columns = merged.columns()
        assert len(columns) == 1 + 4 + 10
        np.testing.assert_allclose([columns[mean_name(i)] for i in range(4)], values.mean(axis=1))
        comoments = [[columns[comoment_name(i, j)] for i in range(4)] for j in range(4)]
        np.testing.assert_allclose(comoments, 29 * np.cov(values))


def test_groups_merge_along_the_axis_that_is_asked_for():
    own = Moments.each([[1.0, 3.0], [7.0, 13.0], [1.0, 2.0]])
    assert own.so_far().m2.tolist() == [[0, 2], [0, 18], [0, 0.5]]
    assert own.so_far(0).m2.tolist() == [[0, 0], [18, 50], [24, 74]]
    assert (Moments.joined([own, own]).n.shape, Moments.joined([own, own], 1).n.shape) == ((6, 2), (3, 4))


@pytest.mark.parametrize("sizes", [[0, 3, 3, 3, 0], [0, 1, 1, 1, 0]])
@pytest.mark.parametrize("constant", [0.1, 1 / 3, 9.99, 0.7])
def test_an_empty_group_never_serves_as_the_origin(sizes, constant):
    own = Moments(np.array(sizes, float), constant * np.sign(sizes), np.zeros(5))
    for merged in (own.so_far()[-1], own.pooled(group=np.zeros(5, int), groups=1)[0]):
        assert (merged.mean, merged.m2) == (constant, 0)


def test_lone_visitors_and_lone_parts_keep_their_variables_and_sums():
    own = Moments.of_variables(list(np.arange(8.0).reshape(4, 2)), group=np.arange(2), groups=2)
    picked = Moments.joined([Moments.named(own.columns() | {"sum_n": own.n})]).pick([3])
    assert {name: column.tolist() for name, column in picked.columns().items()} == {
        "n": [1, 1],
        "mean": [6, 7],
        "m2": [0, 0],
        "sum_n": [1, 1],
    }


def test_many_variables_may_have_an_empty_group():
    values, group = np.random.default_rng(0).normal(size=(4, 12)), np.arange(12) % 2 * 2
    expected = [5 * np.cov(values[:, ::2]), np.zeros((4, 4)), 5 * np.cov(values[:, 1::2])]
    np.testing.assert_allclose(
        Moments.of_variables(list(values), group=group, groups=3).comoments(), expected
    )


def test_plain_sums_add_up_in_every_merge():
    own = Moments.named(Moments.each([1.0, 2.0, 3.0]).columns() | {"sum_n": np.array([1.0, 10, 100])})
    assert own.so_far().further["sum_n"].tolist() == [1, 11, 111]
    assert own.others().further["sum_n"].tolist() == [110, 101, 11]


def test_a_later_outlier_costs_the_running_totals_before_it_no_digits():
    totals = Moments.each([1.0, 2.0, 1e30]).running(Runs.even(1, 3))
    assert (totals.mean[:2].tolist(), totals.m2[:2].tolist()) == ([1, 1.5], [0, 0.5])


def test_groups_that_weigh_less_than_a_visitor_merge_by_their_weights():
    own = Moments(np.array([0.125, 0.375]), np.array([2.0, 6.0]), np.zeros(2))
    assert own[0].plus(own[1]).mean == own.so_far().mean[-1] == 5


def test_a_lone_group_is_its_own_total():
    assert Moments.each([3.0]).so_far().mean.tolist() == [3]
