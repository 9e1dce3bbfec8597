"""The rule from shares to contributions, against bisection and enumeration."""

import itertools
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srm_lightning.results.bill_rule import compute_contributions, find_defaulters

AMOUNTS = st.one_of(st.just(0.0), st.floats(1e-3, 1e9), st.integers(1, 20).map(float))
MEMBERS = st.lists(st.tuples(AMOUNTS, AMOUNTS), min_size=1, max_size=12).filter(lambda rows: any(s for s, _ in rows))
STEPS = st.sampled_from([None, 0.01, 0.1, 1.0, 7.0, 1e5])


@settings(max_examples=100)
@given(MEMBERS, AMOUNTS, STEPS, st.randoms())
def test_the_fund_is_reached_no_one_is_below_its_minimum_and_order_does_not_matter(members, required, step, random):
    shares, minimums = np.array(members).T
    paid = compute_contributions(shares, required, minimums, step).rounded
    assert paid.sum() >= required * (1 - 2e-12)
    assert (paid >= minimums * (1 - 2e-12)).all()
    order = random.sample(range(len(shares)), len(shares))
    assert compute_contributions(shares[order], required, minimums[order], step).rounded.tolist() == list(paid[order])


@given(MEMBERS, AMOUNTS, STEPS)
def test_no_one_pays_more_than_the_rule_asks(members, required, step):
    shares, minimums = np.array(members).T
    low, high = 0.0, required / shares.sum()
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (middle, high) if np.maximum(middle * shares, minimums).sum() < required else (low, middle)
    found = compute_contributions(shares, required, minimums, step)
    np.testing.assert_allclose(found.unrounded, np.maximum(high * shares, minimums), atol=1e-12 * required)
    assert (found.rounded - found.unrounded <= (step or 0)).all()
    if step:
        assert all(Decimal(str(amount)) % Decimal(str(step)) == 0 for amount in found.rounded)


@given(st.integers(0, 10**10), st.sampled_from([0.01, 0.05, 0.1, 0.3, 1e5]))
def test_a_multiple_stays_and_anything_more_goes_up(count, step):
    def pay(minimum):
        return compute_contributions(np.zeros(1), 0, np.array([minimum]), step).rounded[0]

    assert pay(count * step) == float(count * Decimal(str(step)))
    assert pay((count + 0.01) * step) == float((count + 1) * Decimal(str(step)))


def test_the_precision_of_the_shares_never_takes_a_member_below_its_minimum():
    paid = compute_contributions(np.array([100.004, 0]), 200.008, np.array([0, 100.004]), 100, scale=1e10).rounded
    assert paid[1] == 200


@pytest.mark.parametrize("seed", range(3))
def test_cover_two_is_the_worst_pair_of_groups_in_any_order(seed):
    rng = np.random.default_rng(seed)
    needs = pd.DataFrame(rng.integers(0, 3, (5, 6)).astype(float), columns=list("abcdef"))  # Many of them tie.
    groups = pd.Series(list("XXYZZW"), needs.columns)
    pairs = [needs.loc[:, groups.isin(pair)].sum(axis=1) for pair in itertools.combinations("XYZW", 2)]
    found = find_defaulters(needs, groups)
    assert found["amount"].tolist() == np.max(pairs, axis=0).tolist()
    assert found.equals(find_defaulters(needs.iloc[:, ::-1], groups[::-1]))
