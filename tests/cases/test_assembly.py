"""What real cases contain, whatever their format."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases.samples import (
    BRANCHES,
    BUSES,
    GENS,
    assert_same,
    branch,
    bus,
    flows,
    gen,
    matpower,
    reactances,
    warned,
)

PAIR = [bus(1, kind=3), bus(2, 90)]
CHAIN = [bus(1, kind=3), bus(2), bus(3), bus(4, 90)]


@pytest.mark.parametrize("base", [100, 1000, 0.5])
def test_flows_are_in_megawatts_on_any_base(read, base):
    case = read(matpower(base=base))
    assert flows(case) == pytest.approx({(1, 2): 40, (1, 3): 50, (2, 3): 10})
    assert case.inertia_s[0] == pytest.approx(5 * 200 / base)
    assert case.rating_mw.tolist() == [math.inf] * 3


def test_bus_numbers_may_have_gaps_and_any_order(read):
    buses = [bus(9001, 60, area=7), bus(40, kind=3), bus(5, 30)]
    case = read(matpower(buses, [gen(40)], [branch(9001, 5), branch(40, 5), branch(40, 9001)]))
    assert (case.buses.tolist(), case.area.tolist()) == ([5, 40, 9001], [1, 1, 7])
    assert list(flows(case).items()) == [
        ((5, 40), pytest.approx(-40)),
        ((5, 9001), pytest.approx(10)),
        ((40, 9001), pytest.approx(50)),
    ]


def test_parallel_circuits_merge_and_the_first_to_fill_sets_the_rating(read):
    circuits = [branch(1, 2, 0.1, rating=100), branch(2, 1, 0.2, rating=40), branch(1, 2, 0.2)]
    case = read(matpower(PAIR, GENS, circuits))
    assert (*case.susceptance_pu, *case.rating_mw, *case.base_flow_mw) == pytest.approx(
        (20, 160, 90)
    )


def test_a_phase_shifter_in_parallel_uses_up_its_neighbours_rating(read):
    # 0.04 rad round a loop of 0.2 p.u. adds 20 MW to the plain circuit, which takes half the rest.
    circuits = [branch(1, 2, rating=100), branch(1, 2, shift=math.degrees(0.04))]
    assert read(matpower(PAIR, GENS, circuits)).rating_mw == pytest.approx([160])


@pytest.mark.parametrize(("ends", "sign"), [((1, 2), 1), ((2, 1), -1)])
def test_a_phase_shifter_drives_a_loop_flow(read, ends, sign):
    shifter = branch(*ends, shift=sign * math.degrees(0.03))
    case = read(matpower(branches=[shifter, *BRANCHES[1:]]))
    assert flows(case) == pytest.approx({(1, 2): 30, (1, 3): 60, (2, 3): 0})


def test_equipment_out_of_service_counts_for_nothing(read):
    text = matpower(
        [*BUSES, bus(4, 500, kind=4)],
        [*GENS, gen(2, 70, status=0), gen(3, 70, status=-1), gen(4, 70)],
        [*BRANCHES, branch(1, 2, status=0), branch(3, 4)],
    )
    assert_same(read(text), read(matpower()))
    assert warned(read(text), "bus 4: out of service, with 500 MW")


def test_shunts_and_dispatchable_loads_draw_power_but_are_not_load_or_machines(read):
    buses = [bus(1, kind=3), bus(2, 90, shunt=4)]
    case = read(matpower(buses, [*GENS, gen(2, -6, most=0, least=-6)], [branch(1, 2)]))
    assert (*case.base_flow_mw, case.load_mw[1], case.inertia_s[1]) == pytest.approx((100, 90, 0))


def test_an_island_is_kept_only_if_it_has_a_machine(read):
    buses = [*BUSES, bus(4), bus(5, 20), bus(6, 7), bus(7, 8), bus(8)]
    case = read(matpower(buses, [*GENS, gen(4)], [*BRANCHES, branch(4, 5), branch(6, 7)]))
    assert case.buses.tolist() == [1, 2, 3, 4, 5]
    assert flows(case)[4, 5] == pytest.approx(20)
    assert warned(case, "buses 6, 7, 8: isolated from every machine, with 15 MW")
    assert warned(case, "2 islands")
    assert warned(case, "balanced at bus 4")


def test_a_single_bus_is_a_case(read):
    case = read(matpower([bus(1, 10, kind=3)], GENS, []))
    assert (case.load_mw.tolist(), case.line_ends, case.laplacian.shape) == ([10], [], (1, 1))


def test_a_warning_names_a_few_buses_and_counts_the_rest(read):
    case = read(matpower([*BUSES, *map(bus, range(10, 1010))]))
    assert warned(case, "buses 10, 11, 12, 13, 14 and 995 more")


@pytest.mark.parametrize(
    ("machines", "rating"),
    [
        ([gen(1, 90, base=100, most=600)], 600),
        ([gen(1, 90, base=700, most=600)], 700),
        ([gen(1, 90, base=7000, most=600)], 600),
        ([gen(1, 90, base=0, most=600)], 600),
        ([gen(1, 90, base="NaN", most=600)], 600),
        ([gen(1, 90, base=250, most=9999)], 250),
        ([gen(1, 400, most="Inf")], 400),
        ([gen(1, most=30), gen(1, most=50)], 80),
    ],
)
def test_with_no_dynamic_data_h_is_5_s_and_r_is_5_percent_on_the_rating(read, machines, rating):
    case = read(matpower(gens=machines))
    assert case.inertia_s == pytest.approx([5 * rating / 100, 0, 0])
    assert case.governor_gain_pu == pytest.approx([20 * rating / 100, 0, 0])
    assert warned(case, "H = 5 s and droop R = 5%")


def test_a_synchronous_condenser_has_inertia_but_no_governor(read):
    case = read(matpower(gens=[*GENS, gen(2, most=0, base=40)]))
    assert (case.inertia_s[1], case.governor_gain_pu[1]) == pytest.approx((2, 0))


def test_an_overloaded_line_keeps_its_true_rating_and_flow(read):
    case = read(matpower(PAIR, GENS, [branch(2, 1, rating=80)]))
    assert (*case.rating_mw, *case.base_flow_mw) == pytest.approx((80, 90))
    assert warned(case, "over the rating on line 1-2")


def test_the_frequency_is_assumed_aloud_unless_given(read, refusal):
    assert warned(read(matpower()), "assumed 60 Hz")
    case = read(matpower(), frequency_hz=50)
    assert (case.frequency_hz, warned(case, "Hz")) == (50, False)
    assert "frequency is nan" in refusal(matpower(), frequency_hz=math.nan)


def test_susceptance_follows_the_tap_or_the_solved_voltages(read, refusal):
    buses = [bus(1, kind=3, voltage=1.05), bus(2, 90, voltage=0.96, angle=-60)]
    text = matpower(buses, GENS, [branch(1, 2, 0.1, tap=1.25)])
    assert read(text).susceptance_pu == pytest.approx([8])
    assert read(text, susceptance="solved").susceptance_pu == pytest.approx(
        [1.05 * 0.96 * 0.5 / 0.1]
    )
    assert "no solved power flow" in refusal(matpower(), susceptance="solved")
    assert "branch 1-2" in refusal(text.replace("-60", "-100"), susceptance="solved")


def test_zero_reactance_becomes_negligible(read):
    case = read(matpower(branches=[*BRANCHES[:2], branch(2, 3, 0)]))
    assert flows(case) == pytest.approx({(1, 2): 45, (1, 3): 45, (2, 3): 15}, abs=0.01)
    assert warned(case, "Zero reactance on branch 2-3")


def test_a_branch_from_a_bus_to_itself_is_left_out(read):
    assert_same(read(matpower(branches=[*BRANCHES, branch(2, 2)])), read(matpower()))


def test_series_capacitors_leave_the_rest_of_the_grid_exactly_as_it_was(read):
    lines = [branch(1, 2, -0.2), branch(2, 3, 0.7), branch(3, 4, -0.2), branch(1, 4, 0.6)]
    case = read(matpower(CHAIN, GENS, lines))
    assert reactances(case) == pytest.approx({(1, 2): 0.1, (2, 3): 0.1, (3, 4): 0.1, (1, 4): 0.6})
    assert flows(case)[1, 4] == pytest.approx(30)
    assert not warned(case, "approximate")


def test_a_star_with_a_negative_leg_keeps_both_paths_through_that_leg(read):
    legs = [branch(1, 2, 0.11), branch(2, 3, -0.01), branch(2, 4, 0.21)]
    case = read(matpower(CHAIN, GENS, legs))
    x = reactances(case)
    assert (x[1, 2] + x[2, 3], x[2, 4] + x[2, 3]) == pytest.approx((0.1, 0.2))
    assert warned(case, "line 2-3: combined with the adjacent lines, which is approximate")


def test_a_negative_reactance_with_nothing_in_series_is_reversed_aloud(read):
    case = read(matpower(PAIR, GENS, [branch(1, 2, -0.1)]))
    assert case.susceptance_pu == pytest.approx([10])
    assert warned(case, "line 1-2: nothing in series outweighs it, so its sign was reversed")


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"buses": []}, "no bus in service"),
        ({"buses": [*BUSES, bus(2)]}, "bus 2 more than once"),
        ({"buses": [*BUSES, bus(2, kind=4)]}, "bus 2 more than once"),
        ({"buses": [*BUSES, bus(4.5)]}, "row 4: the bus number is 4.5"),
        ({"buses": [*BUSES, bus(-4)]}, "bus -4"),
        ({"buses": [*BUSES, bus(4, "NaN")]}, "bus 4: the power is nan"),
        ({"buses": [*BUSES, bus(4, kind=7)]}, "bus 4: the type is 7"),
        ({"gens": []}, "no generator"),
        ({"gens": [gen(9)]}, "no bus 9"),
        ({"gens": [gen(1, status="NaN")]}, "the status is nan"),
        ({"branches": [branch(1, 9)]}, "branch 1-9: the case has no bus 9"),
        ({"branches": [branch(1, 2, "Inf")]}, "branch 1-2: the reactance is inf"),
        ({"branches": [branch(1, 2, rating=-5)]}, "rating is -5"),
        ({"branches": [branch(1, 2, tap=-1)]}, "tap ratio is -1"),
        ({"branches": [branch(1, 2), branch(1, 2, -0.1)]}, "cancel"),
        ({"branches": [*BRANCHES, branch(1, 2, -0.1)]}, "line 1-2: the parallel reactances cancel"),
        ({"base": 0}, "base is 0 MVA"),
    ],
)
def test_figures_that_make_no_sense_are_refused(refusal, parts, cause):
    assert cause in refusal(matpower(**parts))


@st.composite
def grids(draw):
    """A connected grid, with parallel circuits and small negative reactances."""
    count = draw(st.integers(2, 8))
    tree = [(draw(st.integers(1, end - 1)), end) for end in range(2, count + 1)]
    more = draw(st.lists(st.permutations(range(1, count + 1)), max_size=5))
    branches = [
        branch(
            *ends[:2],
            draw(st.sampled_from([0.1, 0.37, 0.9, -0.013])),
            shift=draw(st.integers(-5, 5)),
        )
        for ends in tree + more
    ]
    loads = [bus(number, draw(st.integers(0, 50))) for number in range(2, count + 1)]
    return [bus(1, kind=3), *loads], branches


def test_any_grid_balances_is_stable_and_reads_the_same_in_any_order(read):
    @settings(max_examples=40)
    @given(grids())
    def holds(grid):
        buses, branches = grid
        case = read(matpower(buses, GENS, branches))
        assert (case.incidence.T @ case.base_flow_mw)[1:] == pytest.approx(
            -case.load_mw[1:], abs=1e-6
        )
        assert np.linalg.eigvalsh(case.laplacian.toarray())[1] > 0
        assert_same(case, read(matpower(buses[::-1], GENS, branches[::-1])))

    holds()
