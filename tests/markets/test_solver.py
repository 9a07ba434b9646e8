"""The market's own solver against Clarabel, with each way of factorising its equations."""

import numpy as np
import pytest

import flexmarket
from flexmarket.markets.opf import Opf
from flexmarket.markets.solver import Program, interior_point, products, regions, sparse
from flexmarket.markets.solver.normal_equations import ByAnswers, ByRows
from flexmarket.markets.solver.program import Found
from flexmarket.markets.solver.starts import Start


def random_program(seed, participants):
    rng = np.random.default_rng(seed)
    kinds = 5
    slots = 12
    active = rng.random((kinds, slots)) < 0.9
    active[0] = True
    program = Program(rng.uniform(-20, 20, (kinds, slots)), active, np.arange(kinds) == 0)
    costs = rng.uniform(-5, 40, (6, slots)), rng.choice([0, 0.1], (6, 1))
    units = program.variables(
        rng.normal(size=(kinds, 6)), *costs, upper=rng.choice([0, 9, 30], (6, slots))
    )
    program.cap(units[:4], np.array([0, 0, 1, 1]), rng.uniform(5, 25, (2, slots)))
    program.variables(np.hstack([np.eye(kinds), -np.eye(kinds)]), 10.0 ** rng.integers(3, 7))
    for _ in range(participants):
        answers = int(rng.integers(2, 40))
        effects = np.r_[rng.normal(size=kinds - 1), 0], np.eye(kinds)[-1]
        program.mix(rng.uniform(0, 9, answers), rng.normal(size=(2, answers, slots)), effects)
    return program.flatten()


def program_in_regions(seed, shared):
    """Four regions have two kinds of row each. All may enter the `shared` ones that follow."""
    rng = np.random.default_rng(seed)
    kinds = 8 + shared
    slots = 6
    active = rng.random((kinds, slots)) < 0.8
    program = Program(rng.uniform(-20, 20, (kinds, slots)), active, np.arange(kinds) % 3 == 0)
    program.variables(np.hstack([np.eye(kinds), -np.eye(kinds)]), 1e3)
    enters = [(np.arange(kinds) // 2 == n) | (np.arange(kinds) >= 8) for n in range(5)]
    effects = np.array(enters).T * rng.normal(size=(kinds, 5))
    units = program.variables(effects, rng.uniform(-5, 40, (5, slots)), 0.1, upper=30)
    # This cap joins the first two regions into one.
    program.cap(units[:2], np.zeros(2, int), rng.uniform(5, 25, (1, slots)))
    for own in enters * 3:
        profiles = rng.normal(size=(2, 5, slots))
        program.mix(rng.uniform(0, 9, 5), profiles, own * rng.normal(size=(2, kinds)))
    return program.flatten()


def assert_agrees_with_clarabel(form, equations, start):
    x, duals, *_ = interior_point.solve(form, equations, 0.0, start)
    expected, expected_duals, *_ = sparse.solve(form)

    def cost(x):
        return form.linear @ x + form.quadratic @ x**2

    assert cost(x) == pytest.approx(cost(expected), rel=1e-7)
    assert duals == pytest.approx(expected_duals, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize("start", [Start.LOW, Start.HIGH])
@pytest.mark.parametrize("seed", range(6))
def test_it_finds_clarabels_optimum_by_rows(seed, start):
    form = random_program(seed, participants=[0, 1, 30][seed % 3])
    assert_agrees_with_clarabel(form, ByRows(form), start)


@pytest.mark.parametrize("start", [Start.LOW, Start.HIGH])
@pytest.mark.parametrize("seed", range(6))
def test_it_finds_clarabels_optimum_by_answers(seed, start):
    form = random_program(seed, participants=seed % 3)
    assert_agrees_with_clarabel(form, ByAnswers(form), start)


@pytest.mark.parametrize("shared", [0, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_clarabels_optimum_region_by_region(seed, shared, monkeypatch):
    monkeypatch.setattr(regions, "FEWEST_ROWS", 0)
    form = program_in_regions(seed, shared)
    kinds, found = regions.regions(form)
    assert kinds.tolist() == list(range(8, 8 + shared))
    assert [x.kinds.tolist() for x in found if len(x.kinds)] == [[0, 1, 2, 3], [4, 5], [6, 7]]
    assert_agrees_with_clarabel(form, ByRows(form), Start.HIGH)


@pytest.mark.parametrize("form", [random_program(2, 30), program_in_regions(0, 2)])
def test_the_factored_product_is_that_of_the_matrix(form):
    answers = form.answers
    scaling = np.random.default_rng(0).random(len(answers))
    expected = products.gram(answers.centred(answers.matrix, scaling))
    answers._flops_by_way = 1.0, 0.0
    assert np.tril(answers.product(scaling)) == pytest.approx(np.tril(expected), abs=1e-9)


@pytest.mark.parametrize("error", [0.0, 0.1, 10.0])
@pytest.mark.parametrize("seed", range(6))
def test_it_finds_clarabels_optimum_from_a_guess(seed, error):
    """The guess is the optimum, more or less spoilt. A bad one may fail, but not mislead."""
    form = random_program(seed, participants=[1, 3, 30][seed % 3])
    rng = np.random.default_rng(seed)
    x, duals, cap_duals, _ = sparse.solve(form)
    x = np.clip(x * (1 + error * rng.normal(size=len(x))), form.lower, form.upper)
    guess = Found(x, duals + error * rng.normal(size=len(duals)), cap_duals)
    form = form._replace(guess=guess)
    if error < 1 or interior_point.solve(form, ByRows(form), 0.0, Start.WARM):
        assert_agrees_with_clarabel(form, ByRows(form), Start.WARM)


def test_a_round_that_starts_from_the_last_one_takes_fewer_steps(monkeypatch):
    steps = []
    advance = interior_point._advance
    monkeypatch.setattr(interior_point, "_advance", lambda *x: steps.append(1) or advance(*x))
    overrides = {"market.compare": []}
    warm = flexmarket.run("pjm5", overrides=overrides).summary
    warm_steps = len(steps)
    monkeypatch.setattr(Opf, "_guess", lambda *_: None)
    cold = flexmarket.run("pjm5", overrides=overrides).summary
    assert warm["total_cost"] == pytest.approx(cold["total_cost"], rel=1e-6)
    assert warm_steps < 0.75 * (len(steps) - warm_steps)
