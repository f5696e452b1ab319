"""The test for changing shares, against its definition and on steady and moving splits."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from peekproof.stats import changes


def forecast(counts, prior):
    arms = sum(math.lgamma(a + n) - math.lgamma(a) for a, n in zip(prior, counts, strict=True))
    return arms + math.lgamma(sum(prior)) - math.lgamma(sum(prior) + sum(counts))


class Look(NamedTuple):
    changed: bool
    shifted: bool
    candidates: list
    windowed: float


def naive(totals):
    """A `Look` for each of the totals, with every forecast worked out in full."""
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
        bar = math.log(2 * 1000) + sum(n * math.log(n / now.sum()) for n in now)
        distinct = {tuple(totals[s][seen]) for s in points if 0 < totals[s].sum() < now.sum()}
        showing = sum(changing(np.array(point)) - math.log(128) >= bar for point in distinct)
        shifted = showing >= (2 if len(distinct) > 1 else 1)
        yield Look(showing or windowed + steady >= bar, shifted, [totals[s] for s in points], windowed)


@cache  # so that `make mutation` works them out once
def moving_splits():
    """Running totals, and where the definition finds a change in them."""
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
    totals[0] = np.outer(np.arange(1, 31), [1, 0, 0])  # one visitor at a time
    totals[1] = np.cumsum([[90, 10, 0]] + [[10, 90, 0]] * 29, axis=0)  # a change with one point to show it
    totals[2] = np.cumsum([[5, 5, 0]] * 2 + [[0, 60, 0]] * 28, axis=0)
    return totals, [list(naive(run)) for run in totals]


@pytest.mark.parametrize("cuts", [[], [1, 2, 9, 17, 18, 29]])
def test_detection_follows_its_definition_however_the_looks_are_divided(cuts):
    totals, expected = moving_splits()
    memory, changed, shifted = None, [], []
    for looks, end in zip(np.split(totals, cuts, axis=1), [*cuts, 30], strict=True):
        found = changes.detect(looks, memory)
        memory = found.memory
        np.testing.assert_array_equal(memory.candidates, [run[end - 1].candidates for run in expected])
        np.testing.assert_allclose(memory.windowed, [run[end - 1].windowed for run in expected])
        changed.append(found.changed)
        shifted.append(found.shifted)
    ever = np.logical_or.accumulate([[look.changed for look in run] for run in expected], axis=1)
    assert 0.2 < ever[:, -1].mean() < 1
    np.testing.assert_array_equal(np.logical_or.accumulate(np.hstack(changed), axis=1), ever)
    np.testing.assert_array_equal(np.hstack(shifted), [[look.shifted for look in run] for run in expected])


@pytest.mark.slow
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


def test_the_first_visitor_alone_is_a_point_of_change_too():
    totals = np.array([[1, 0], [90, 10], [100, 100]])
    found, expected = changes.detect([totals]), list(naive(totals))[-1]
    assert (
        (found.changed[0, -1], found.shifted[0, -1]) == (expected.changed, expected.shifted) == (True, False)
    )
