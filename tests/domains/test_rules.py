"""Single transitions of the paper's instances, small enough to check on paper."""

import functools
import math

import jax
import numpy as np
import pytest
from pytest import approx

from tests.domains import play
from tests.domains.play import assert_rate


def bound(name):
    return functools.partial(play.take, name), functools.partial(play.legal, name)


def test_sysadmin():
    take, _ = bound("sysadmin")
    after = take("reboot 3", down=[1, 2, 3])
    assert after.reward == 7 - 0.75
    for machine, rate in {0: 0.45 + 0.5 * 7 / 10, 1: 0.05, 3: 1, 4: 0.95}.items():
        assert_rate(after.fields[machine], rate)
    hub_down = take("idle", down=[0])
    assert hub_down.reward == 9
    assert_rate(hub_down.fields[4], 0.7)


def test_game_of_life():
    take, legal = bound("game-of-life")
    assert legal(alive=[6, 7, 8]) == ["protect 6", "protect 7", "protect 8"]
    blinker = take("protect 6", alive=[6, 7, 8])
    assert blinker.reward == 3
    for cell, rate in {2: 1 - 0.054894388, 6: 1 - 0.063448586, 8: 0.039684244}.items():
        assert_rate(blinker.fields[cell], rate)
    assert legal(alive=[]) == ["idle"]
    assert_rate(take("idle", alive=[]).fields[24], 0.06326831)


def test_academic_advising():
    take, _ = bound("academic-advising")
    first = take("take 0")
    assert first.reward == approx(-6)
    assert_rate(first.equal(passed=[0]), 0.8)
    assert_rate(first.equal(taken=[0]), 0.2)
    retake = take("take 7", passed=[0, 1, 4], taken=[7])
    assert retake.reward == approx(5 * 3 / 15 - 5 * 3 / 4 - 2)
    assert_rate(retake.fields.passed[7], 0.2 + 0.8 * 2 / 4)
    assert take("take 3", passed=[3]).equal(passed=[3]).all()


def test_academic_advising_ends_only_when_all_courses_are_passed():
    take, _ = bound("academic-advising")
    assert not take("take 9", passed=[1, 2, 6]).done.any()
    last = take("take 14", passed=range(14))
    assert (last.done == last.equal(passed=range(15))).all()
    assert_rate(last.done, 0.2 + 0.8 * 2 / 3)


def test_tamarisk_miscounts_on_the_first_step_only():
    take, _ = bound("tamarisk")
    first, counted = take("idle"), take("idle", miscounted=False)
    assert (first.reward, counted.reward) == (-24.25, -19.25)
    assert_rate(first.fields.tamarisk[6], 1 - 0.9 * 0.85**2 * 0.4**4)
    assert_rate(counted.fields.tamarisk[6], 1 - 0.9 * 0.85 * 0.4**2)
    assert not first.fields.miscounted.any()
    domain = play.domain("tamarisk")
    states = [domain.make_state(miscounted=flag) for flag in (True, False)]
    assert states[0] != states[1]
    assert domain.state_identity(states[0]) == domain.state_identity(states[1])


@pytest.mark.parametrize(
    ("action", "price", "tamarisk_rates", "native_rates"),
    [
        ("idle", 0, [0.8, 0.95, 0, 0, 1 - 0.9 * 0.85**2], [0.2, 0, 0.95, 0.95, 0.1]),
        ("eradicate 0", 0.49, [0.8, 0.1, 0], [0.2, 0, 0.95]),
        ("eradicate 1", 0.49, [0.8, 0.95, 0, 0, 0], [0.2, 0, 0.95, 0.95, 0.1]),
        ("restore 0", 0.9, [0.8, 0.95, 0], [0.2, 0, 1, 0.95, 0.1]),
        ("restore 1", 0.9 + 0.4 * 2, [0.8], [0.2, 0, 0.95, 1, 0.9]),
    ],
)
def test_tamarisk(action, price, tamarisk_rates, native_rates):
    after = play.take("tamarisk", action, tamarisk=[0, 1], native=[0, 2, 3])
    assert after.reward == approx(-5 - 0.5 * 2 - 0.25 * 8 - price)
    for slot, rate in enumerate(tamarisk_rates):
        assert_rate(after.fields.tamarisk[slot], rate)
    for slot, rate in enumerate(native_rates):
        assert_rate(after.fields.native[slot], rate)


def test_wildfire():
    take, _ = bound("wildfire")
    alone, beside_one, beside_four = (1 / (1 + math.exp(4.5 - fires)) for fires in (0, 1, 4))
    first = take("cut out 0")
    assert first.reward == -10
    for cell, rate in {0: alone, 2: 0, 3: alone, 4: beside_one, 6: 1}.items():
        assert_rate(first.fields.burning[cell], rate)
    assert first.fields.out_of_fuel[0].all() and first.fields.out_of_fuel[6].all()
    assert not take("cut out 2").fields.out_of_fuel[2].any()
    blaze = take("put out 2", burning=[0, 1, 2, 3], out_of_fuel=[7, 5])
    assert blaze.reward == -10 - 200 - 15
    for cell, rate in {2: 0, 4: beside_four, 5: 0}.items():
        assert_rate(blaze.fields.burning[cell], rate)


@pytest.mark.parametrize(("arm", "mean", "std"), [(0, 10, 1), (1, 9, 10), (18, 10, 1), (19, 9, 10)])
def test_bandit(arm, mean, std):
    after = play.take("bandit", f"pull {arm}")
    assert after.done.all() and after.equal(pulled=True).all()
    assert_rate(after.rewards < mean, 0.5)
    assert_rate(after.rewards < mean + std, 0.841345)


def test_sailing_wind():
    take, legal = bound("sailing-wind")
    assert legal() == ["sail north", "sail north-east", "sail east"]
    assert [take(action).reward for action in legal()] == [-1, -2, -3]
    assert legal(wind="south-west") == ["sail north", "sail east"]
    assert take("sail north-west", x=5, y=5, wind="east").reward == -4
    last = take("sail north-east", x=13, y=13, wind="north-west")
    assert last.reward == -3 and last.done.all()
    for wind, rate in {"west": 0.3, "north-west": 0.3, "north": 0.4}.items():
        assert_rate(last.equal(x=14, y=14, wind=wind), rate)
    southerly = take("sail south", x=14, y=13, wind="south")
    assert not southerly.done.any()
    assert_rate(southerly.equal(x=14, y=12, wind="south"), 0.2)


def test_cooperative_recon_moves_and_damage():
    take, legal = bound("cooperative-recon")
    assert [len(legal(cell=cell)) for cell in range(9)] == [8, 8, 5, 8, 8, 5, 8, 8, 5]
    assert take("move up", cell=1).equal(cell=1).all()
    assert take("move left", cell=4).equal(cell=3).all()
    for cell, exposure in {8: 1, 7: 0.5, 5: 0.5, 4: 0}.items():
        damaged = take("idle", cell=cell).fields.damaged
        for tool, rate in enumerate([0, 0.30418548, 0.28236946]):
            assert_rate(damaged[tool], exposure * rate)
    assert_rate(take("repair life-sensor").fields.damaged[1], 0.5 * 0.30418548)
    repaired = take("repair life-sensor", damaged=["life-sensor", "water-sensor"]).fields.damaged
    assert not repaired[1].any() and repaired[2].all()


def test_cooperative_recon_tests():
    take = functools.partial(play.take, "cooperative-recon", cell=4)
    assert_rate(take("use water-sensor").equal(cell=4, water_found=[4]), 0.8)
    broken = {"damaged": ["water-sensor"]}
    assert_rate(take("use water-sensor", **broken).equal(cell=4, water_found=[4], **broken), 0.4)
    assert take("use water-sensor", water_tested=[4]).equal(cell=4, water_tested=[4]).all()
    assert take("use life-sensor").equal(cell=4, life_tested=[4]).all()
    second = take("use life-sensor", water_found=[4], life_tested=[4])
    assert_rate(second.equal(cell=4, life_found=[4], life_retested=[4]), 0.8)
    spent = {"water_found": [4], "life_retested": [4]}
    assert take("use life-sensor", **spent).equal(cell=4, **spent).all()


def test_cooperative_recon_photos():
    take = functools.partial(play.take, "cooperative-recon", cell=4)
    assert take("use camera", life_found=[0]).reward == approx(-0.33286658)
    photo = take("use camera", life_found=[4])
    assert photo.reward == approx(0.7597893)
    assert photo.equal(cell=4, life_found=[4], photographed=True).all()
    assert take("use camera", life_found=[4], photographed=True).reward == 0
    assert take("use camera", life_found=[4], damaged=["camera"]).reward == 0
    assert take("idle", photographed=True).equal(cell=4).all()


@pytest.mark.parametrize(
    ("visibility", "failure_rate", "weather"),
    [
        ("high", 0.049464, [0.801267, 0.178733, 0.02]),
        ("medium", 0.114411, [0.10245, 0.800057, 0.097493]),
        ("low", 1, [0.02, 0.227234, 0.752766]),
    ],
)
def test_earth_observation_images(visibility, failure_rate, weather):
    after = play.take("earth-observation", "take image", focus=8, visibility=visibility)
    assert after.reward == -2
    assert_rate(after.fields.wanted[8], failure_rate)
    for level, rate in enumerate(weather):
        assert_rate(np.array(after.fields.visibility) == level, rate)


def test_earth_observation_moves():
    take, legal = bound("earth-observation")
    assert "slew south-east" not in legal(focus=4) and "slew north-east" not in legal(focus=7)
    wrapped = take("slew north-east", focus=13, targets=[])
    assert wrapped.reward == -1 and not wrapped.done.any()
    assert (wrapped.fields.longitude == 0).all() and (wrapped.fields.latitude == 2).all()
    assert take("take image", focus=4).fields.wanted[8].all()
    assert take("drift east", focus=8).fields.wanted[8].all()


def test_manufacturer_trade():
    take, legal = bound("manufacturer")
    assert legal() == ["buy 0", "buy 1", "buy 2", "idle"]
    assert (take("idle").reward, take("buy 0").reward) == (-282, -297)
    again = take("buy 2", stock=[2], levels=[3, 3, 1, 6])
    assert again.reward == approx(-22 * 0.6667 - 2 * 141)
    made = take("produce", stock=[0, 1, 2], product=True)
    assert made.reward == 0 and made.fields.product.all() and not made.fields.stock.any().any()
    sold = take("sell", stock=[0, 1, 2], product=True, levels=0)
    assert sold.reward == 47 and not sold.fields.product.any() and sold.fields.stock.all().all()


def test_manufacturer_prices():
    _, _, levels, trends = play.take("manufacturer", "idle").fields
    for good, level, rate in [(0, 2, 0.2), (0, 4, 0), (1, 2, 0.1), (1, 4, 0.1), (3, 4, 0.2)]:
        assert_rate(levels[good] == level, rate)
    for good, trend, rate in [(0, 1, 0.12), (0, 2, 0), (1, 0, 0.065), (1, 2, 0.065), (3, 1, 0.09)]:
        assert_rate(trends[good] == trend, rate)
    clipped = play.take("manufacturer", "idle", levels=[0, 3, 3, 6]).fields.levels
    assert (clipped[0] == 0).all() and (clipped[3] == 6).all()


@pytest.mark.parametrize(
    ("levels", "rate"),
    [
        ("low low low low", 2 * 0.30358358),
        ("high low low medium", 2 * 0.31977035),
        ("high high low low", 0.71097314),
        ("high high low medium", 0.74594194),
        ("low low low high", 0.94182616),
    ],
)
def test_skill_teaching_questions(levels, rate):
    levels = [*levels.split(), "low", "low"]
    after = play.take("skill-teaching", "ask 3", levels=levels)
    assert_rate(after.equal(levels=levels, event="right", skill=3), rate)
    assert_rate(after.equal(levels=levels, event="wrong", skill=3), 1 - rate)


@pytest.mark.parametrize(
    ("level", "outcomes"),
    [
        ("low", "medium low medium low"),
        ("medium", "high low medium medium"),
        ("high", "high medium high high"),
    ],
)
def test_skill_teaching_updates(level, outcomes):
    events = ["right", "wrong", "good-hint", "futile-hint"]
    for event, outcome in zip(events, outcomes.split(), strict=True):
        levels = ["medium", "high", level, "low", "low", "low"]
        after = play.take("skill-teaching", "wait", levels=levels, event=event, skill=2)
        for other, rate in {"high": 1 - 0.04683012, "medium": 0.04683012}.items():
            assert_rate(after.equal(levels=["low", other, outcome, "low", "low", "low"]), rate)


def test_skill_teaching_hints():
    take, legal = bound("skill-teaching")
    assert len(legal()) == 12 and legal(event="wrong") == ["wait"]
    assert take("hint 0").reward == approx(-12.5555867)
    assert take("hint 0", levels="high").reward == approx(12.5555867)
    assert take("hint 1").equal(event="good-hint", skill=1).all()
    assert take("hint 5").equal(event="futile-hint", skill=5).all()


def test_traffic_lights():
    phases = ["red-before-columns", "columns", "red-before-rows", "rows"]
    for action, expected in {"idle": [1, 1, 3, 3], "switch 0+1+2+3": [1, 2, 3, 0]}.items():
        _, green, rows_turn = play.take("traffic", action, phases=phases).fields
        for light, phase in enumerate(expected):
            assert (green[light] + 2 * rows_turn[light] == phase).all()


@pytest.mark.parametrize(
    ("phases", "before", "after", "queueing"),
    [
        ("columns", "##.#..", "##.#..", 1),
        ("columns", "#.#.##", ".#.##.", 1),
        ("rows", "##.#..", "#.#.#.", 1),
        ("rows", "#.....", ".##.#.", 0),  # green lights fill the cells beyond them
        ("rows", "######", "#####.", 5),
    ],
)
def test_traffic_cars(phases, before, after, queueing):
    cars = [[1, position] for position, cell in enumerate(before) if cell == "#"]
    outcomes = play.take("traffic", "idle", cars=cars, phases=phases)
    assert outcomes.reward == -queueing
    for position, cell in enumerate(after):
        assert_rate(outcomes.fields.cars[6 + position], cell == "#")
    for entry, rate in {0: 0.12959473, 12: 0.16023976, 18: 0.1621306}.items():
        assert_rate(outcomes.fields.cars[entry], rate)


def test_saving():
    take, legal = bound("saving")
    assert legal() == ["save", "borrow", "invest"]
    assert [take(action).reward for action in legal()] == [1, 2, 0]
    assert legal(since_loan=3, since_investment=3) == ["save", "sell"]
    assert_rate(take("borrow").equal(since_loan=0, price=-4), 1 / 9)
    assert_rate(take("invest").equal(since_investment=0, price=4), 1 / 9)
    assert take("save", since_loan=2).reward == 1
    sale = take("sell", since_loan=3, since_investment=0, price=-2)
    assert sale.reward == -2 - 3
    assert_rate(sale.equal(price=0), 1 / 9)
    assert_rate(play.random_play("saving").states[0].unpack().markup == 8, 1 / 9)


def test_triangle_tireworld_map():
    take, legal = bound("triangle-tireworld")
    roads = (
        "1 7,2 8,3 9,4 10,5 11,6 12,,1 13,2,3 15,4,5 17,6,14 8 18,15 19,16 10 20,17 21,12,"
        "14 22,15,16 24,17,23 19 25,24 26,21,23 27,24,26"
    )
    for location, ends in enumerate(roads.split(",")):
        drives = legal(location=location)[2:]
        reached = [take(drive, location=location).fields.location[0] for drive in drives]
        assert reached == [int(end) for end in ends.split()]
    spares = play.domain("triangle-tireworld").reset(jax.random.key(0)).unpack().spares
    assert spares.indices() == [*range(7, 14), *range(17, 23), *range(24, 28)]


def test_triangle_tireworld():
    take, _ = bound("triangle-tireworld")
    assert_rate(take("drive 1").equal(location=7, flat=True), 0.3)
    assert take("drive 0", flat=True).equal(flat=True).all()
    assert take("change tire", flat=True).equal(flat=True).all()
    assert take("load spare").equal().all()
    for flag in (False, True):
        assert take("change tire", flat=flag, carrying=True).equal().all()
        loaded = take("load spare", location=27, carrying=flag, spares=[7, 27])
        assert loaded.equal(location=27, carrying=True, spares=[7]).all()
    arrival, bonus = take("drive 0", location=5), take("load spare", location=6)
    assert (arrival.reward, bonus.reward) == (-1, 100)
    assert not arrival.done.any() and bonus.done.all()


def test_push_your_luck():
    take, _ = bound("push-your-luck")
    assert take("cash out").reward == 1
    cashed = take("cash out", marked=[0, 3, 5])
    assert cashed.reward == 0.5 * 2 * 3 and cashed.equal().all()
    one = take("roll 1", marked=[0, 3])
    assert one.reward == 0
    assert_rate(one.equal(), 2 / 6)
    assert_rate(one.equal(marked=[0, 3, 5]), 1 / 6)
    assert_rate(take("roll 0+1+2").equal(), 1 - 5 / 6 * 4 / 6)
    assert_rate(take("roll 0+1+2", marked=[0, 1, 2]).equal(marked=range(6)), 6 / 6**3)


def test_the_same_key_gives_the_same_draws_whatever_the_action():
    first, second = (play.take("push-your-luck", roll).fields for roll in ("roll 1", "roll 0+1"))
    assert ((first & second).any() == second.any()).all()
    first, second = (play.take("game-of-life", f"protect {cell}").fields for cell in (0, 3))
    assert not (first ^ second).count(set(range(25)) - {0, 3}).any()
