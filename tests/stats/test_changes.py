"""The test for changing shares, against its definition and on steady and moving splits."""

import math

import numpy as np
import pytest

from peekproof.stats import changes


def forecast(counts, prior):
    arms = sum(math.lgamma(a + n) - math.lgamma(a) for a, n in zip(prior, counts, strict=True))
    return arms + math.lgamma(sum(prior)) - math.lgamma(sum(prior) + sum(counts))


def naive(totals):
    """Whether each look shows a change, with every forecast worked out in full."""
    totals, windowed = [np.zeros(totals.shape[1]), *totals], -math.inf
    epochs = [math.floor(math.log(max(total.sum(), 1)) / math.log(1.25)) for total in totals]
    for at in range(1, len(totals)):
        seen = totals[at] > 0
        now, jeffreys = totals[at][seen], np.full(seen.sum(), 0.5)
        steady = forecast(now, jeffreys)

        def changing(before, now=now, jeffreys=jeffreys):
            return forecast(before, jeffreys) + forecast(
                now - before, 0.5 + before * 50 / max(before.sum(), 50)
            )

        start = math.log((1 + now.sum()) / (1 + totals[at - 1].sum())) / (128 * math.log(1.25))
        if start:
            windowed = np.logaddexp(windowed, math.log(start)) + changing(totals[at - 1][seen]) - steady
        points = [
            max((s for s in range(at) if epochs[s] < epochs[at] - back), default=0) for back in range(8)
        ]
        best = max(windowed + steady, *(changing(totals[s][seen]) - math.log(128) for s in points))
        yield best - math.log(2) - sum(n * math.log(n / now.sum()) for n in now) >= math.log(1000)


def test_detection_follows_its_definition_however_the_looks_are_divided():
    random = np.random.default_rng(0)
    shares = np.tile([0.5, 0.5, 0], (40, 30, 1))
    shares[:15, 15:], shares[15:25, 20:], shares[25:, 1::2] = (
        [0.62, 0.38, 0],
        [0.46, 0.46, 0.08],
        [0.7, 0.3, 0],
    )
    totals = random.poisson(shares * random.choice([0, 30, 150], (40, 30, 1)) + np.eye(30, 3) * 9).cumsum(
        axis=1
    )
    totals[..., 2] -= totals[:, 2:3, 2].clip(max=totals[..., 2])
    expected = np.logical_or.accumulate([list(naive(run)) for run in totals], axis=1)
    assert 0.2 < expected[:, -1].mean() < 1
    np.testing.assert_array_equal(changes.detect(totals).changed, expected)

    memory, found = None, []
    for looks in np.split(totals, [1, 2, 9, 17, 18], axis=1):
        changed, _, memory = changes.detect(looks, memory)
        found.append(changed)
    np.testing.assert_array_equal(np.logical_or.accumulate(np.hstack(found), axis=1), expected)


@pytest.mark.parametrize("shares", [[0.98, 0.02], [0.01] * 100])
def test_sparse_steady_splits_are_not_flagged(shares):
    """The true rate is under 1 in 10,000, so two of 100 is out of reach of chance."""
    totals = np.random.default_rng(0).poisson(np.multiply(shares, 3), (100, 60, len(shares))).cumsum(axis=1)
    assert changes.detect(totals).changed[:, -1].sum() <= 1


def test_five_points_either_way_show_within_5000_visitors():
    shares = [[0.55, 0.45]] * 100 + [[0.45, 0.55]] * 25
    totals = np.random.default_rng(0).multinomial(200, shares, (200, 125)).cumsum(axis=1)
    assert changes.detect(totals).changed[:, -1].mean() > 0.95


def test_locate_names_the_likeliest_move_and_only_clear_others_up_to_a_limit():
    assert changes.locate([[500, 500]] * 2 + [[490, 510]] * 3) == [2]
    swings = [[900, 100], [100, 900]] * 4
    assert (len(changes.locate(swings)), len(changes.locate(swings, most=2))) == (4, 2)


@pytest.mark.parametrize(
    ("last", "moves"), [([390, 610, 0], [1]), ([370, 630, 0], [1]), ([330, 670, 0], [1, 2])]
)
def test_a_further_move_must_gain_12_for_each_free_share(last, moves):
    """The second move gains about 12.3, 17 and 30 in log likelihood."""
    arrivals = np.array([[9000, 1000, 0], [500, 500, 0], last])
    assert changes.locate(arrivals) == moves
    assert changes.locate(arrivals[:, :2]) == [1, 2]
