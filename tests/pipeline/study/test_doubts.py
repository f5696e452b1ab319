"""Sound experiments are seldom doubted, and each strong flaw is found."""

import numpy as np
import pytest

from peekproof.pipeline.study import doubts

pytestmark = pytest.mark.slow


def test_at_most_one_sound_experiment_in_a_hundred_is_doubted():
    assert (
        np.mean([row["doubted"] for row in doubts.sound_doubts(np.random.default_rng(1), 200).rows]) <= 0.01
    )


def test_each_strong_flaw_is_found():
    rows = doubts.flaws_found(np.random.default_rng(1), 400).rows
    assert [row["flaw"] for row in rows if row["strong"].endswith(": 0%")] == []
