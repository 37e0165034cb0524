import networkx as nx
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scenarios import Scenario, builtin_scenarios, load_scenario, run_study
from scenarios.definition.catalogue import scenario_file
from scenarios.definition.keys import parse_setting
from scenarios.definition.scenario import variants_of
from sim import Channel, Clock, network
from sim.log import InputError
from sim.protocols import all_to_all
from tests.helpers import ANCHORS

FILE = """
protocol = "all-to-all"
duration = 20
[nodes]
a = { role = "anchor", position = [0, 0] }
b = { position = [10, 0], clock = { preset = "tcxo", temperature = [[0, 20], [9, 30]] }, joins = 2 }
c = { position = [0, 10], motion = { velocity = [1, 0] } }
[[links]]
a = "b"
b = "c"
one_way = true
loss = { rate = 0.3, length = 2 }
[clock]
skew_spread = 1e-5
[channel]
delay = { distribution = "exponential", mean = 1e-6 }
"""


def test_a_file_and_python_set_every_effect_alike(tmp_path):
    (tmp_path / "s.toml").write_text(FILE)
    graph = nx.DiGraph(network({"a": (0, 0)}, {"b": (10, 0), "c": (0, 10)}))
    graph.nodes["b"].update(clock=Clock(preset="tcxo", temperature=[(0, 20), (9, 30)]), joins=2)
    graph.nodes["c"]["motion"] = {"velocity": (1, 0)}
    graph.edges["b", "c"]["loss"] = {"rate": 0.3, "length": 2}
    channel = Channel(delay={"distribution": "exponential", "mean": 1e-6})
    python = Scenario(protocol=all_to_all, duration=20, graph=graph, clock=Clock(skew_spread=1e-5), channel=channel)
    run = load_scenario(tmp_path / "s.toml").simulate()
    pd.testing.assert_frame_equal(run.log, python.simulate().log)
    assert run.truth.fates["loss"] > 0


def test_all_variants_of_a_trial_share_layout_and_clocks_and_more_nodes_move_none():
    variants = variants_of(load_scenario("ordering", {"layout.listeners": [0, 1]}))
    worlds = [variant.prepared(3)().truth.nodes for variant in variants]
    for nodes in worlds:
        assert nodes["T1"].position == worlds[0]["T1"].position
        assert nodes["A1"].skew == pytest.approx(worlds[0]["A1"].skew, abs=1e-15, rel=0)
    assert variants[0].prepared(4)().truth.nodes["T1"] != worlds[0]["T1"]


@pytest.mark.parametrize(
    ("setting", "swept"),
    [
        ("sigma=1e-3", {"protocol": ["two-way", "atpl"], "sigma": [1e-3]}),
        ("protocol=[atpl, two-way]", {"protocol": ["atpl", "two-way"]}),
        ("options.messages=[4,8]", {"options.messages": [4, 8]}),
        ("Sweep.Layout.Size=[[9,9],[5,5]]", {"layout.size": [[9, 9], [5, 5]]}),
        ("clock.preset=[tcxo,ocxo]", {"clock.preset": ["tcxo", "ocxo"]}),
        ("layout.size=[9,9]", {"layout.size": None}),
    ],
)
def test_a_setting_changes_or_sweeps_any_key(setting, swept):
    sweep = load_scenario("paper", dict([parse_setting(setting)])).keys["sweep"]
    assert {key: sweep.get(key) for key in swept} == swept


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigmaa": 1}, "unknown key 'sigmaa'; did you mean 'sigma'"),
        ({"speed": 1}, "did you mean 'channel.speed'"),
        ({"sigma": -1}, "sigma: input should be greater"),
        ({"clock.skew": 2e-5}, "clock: skew is the clock's rate"),
        ({"clock.rx_sigma": 1e-9}, "top-level sigma sets every clock's rx_sigma"),
        ({"protocol": "twoway"}, "did you mean 'two-way'"),
        ({"options.mesages": 3}, "options.mesages: no protocol here takes it; did you mean 'messages'"),
        ({"options.messages": "many"}, "options.messages: input should be a valid integer"),
        ({"methods": ["mle"]}, "did you mean 'ml'"),
        ({"nodes.T2.joins": 1}, "nodes.T2: give it a position"),
        ({"order": "burst", "protocol": "blinks", "options": {}}, "only two-way, atpl and a schedule's file"),
        ({"sweep.trials": [1, 2]}, "the same for a whole study"),
        ({"sigma": [1e-3, 1e-3]}, "two entries"),
        ({"trials": 10**7}, "above the limit"),
        ({"layout.tags": 10**6}, "layout.tags: input should be less"),
    ],
)
def test_slips_name_the_key_and_the_mend(changes, message):
    with pytest.raises(InputError, match=f"paper: .*{message}"):
        load_scenario("paper", changes)


@pytest.mark.parametrize("changes", [{"duration": 1e11}, {"layout.tags": 19_000, "layout.radio_range": None}])
def test_runs_beyond_the_limits_are_refused_before_they_start(changes):
    with pytest.raises(InputError, match="above the limit"):
        load_scenario("cooperative", changes).simulate()


@pytest.mark.parametrize(
    "text",
    [
        'protocol = "mine.py:hook"',
        'methods = ["ml", "mine.py:hook"]',
        '[Channel]\nLoss = "mine.py:hook"',
        '[sweep]\n"nodes.T1.motion" = ["mine.py:hook"]',
        'clock = { effects = [0] }\n[sweep]\n"clock.effects.0" = ["mine.py:hook"]',
    ],
)
def test_a_file_runs_code_only_when_allowed(tmp_path, text):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()\ndef hook(*given): ...")
    protocol = "" if "protocol" in text else 'protocol = "atpl"\n'
    (tmp_path / "s.toml").write_text(protocol + "layout = { size = [9, 9], anchors = 3, tags = 1 }\n" + text)
    with pytest.raises(InputError, match=r"runs Python code \(mine.py:hook\).*--allow-code"):
        load_scenario(tmp_path / "s.toml")
    assert not (tmp_path / "ran").exists()
    load_scenario(tmp_path / "s.toml", allow_code=True)
    assert (tmp_path / "ran").exists()


def test_a_graph_may_be_drawn_by_a_function_for_each_trial():
    scenario = Scenario(
        protocol="atpl", graph=lambda rng: network(ANCHORS, {"T": rng.uniform(0, 9, 2)}), sigma=1e-10, trials=4
    )
    assert len({scenario.simulate(trial).truth.nodes["T"].position for trial in (0, 0, 1)}) == 2
    assert run_study(scenario, jobs=1).summary["rmse"][0] < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", builtin_scenarios())
def test_every_built_in_scenario_runs_and_comes_near_its_bound(name):
    shorter = {"duration": 4} if name == "dw1000-lab" else {}
    summary = run_study(load_scenario(name, {"trials": 2, **shorter}), jobs=1).summary
    assert not summary["failed"].any()
    # The protocols' own time has no bound.
    assert summary["rmse"].notna().all()
    assert (summary["rmse"] / summary["bound"])[summary["quantity"] != "time"].between(0.05, 10).all()


values = st.sampled_from(
    [
        "0",
        "-1",
        "1e30",
        "1e-30",
        "0.5",
        "3",
        "true",
        '"x"',
        "[]",
        "[1]",
        "[1, 2]",
        "[[1, 2]]",
        "{}",
        "{ a = 1 }",
        "nan",
        "1979-05-27",
    ]
)


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(["ordering", "underwater", "tracking"]), st.floats(0, 1, exclude_max=True), values)
def test_a_damaged_scenario_gives_a_run_or_a_clear_error(tmp_path, name, share, value):
    lines = scenario_file(name).read_text(encoding="utf-8").splitlines()
    keyed = [number for number, line in enumerate(lines) if " = " in line and not line.startswith("#")]
    number = keyed[int(share * len(keyed))]
    lines[number] = f"{lines[number].partition(' = ')[0]} = {value}"
    (tmp_path / "s.toml").write_text("\n".join(lines), encoding="utf-8")
    try:
        outcome = load_scenario(tmp_path / "s.toml").simulate().site.reference
    except InputError as error:
        outcome = str(error)
    assert outcome


def senders_of(scenario):
    return scenario.plan().schedule.frame["sender"].tolist()


def test_an_order_may_be_a_function():
    scenario = load_scenario("ordering", {"protocol": "two-way", "order": "round-robin"})
    assert senders_of(scenario.changed(order=lambda messages, rng: messages[::-1])) == senders_of(scenario)[::-1]
    for order, message in ((lambda messages, rng: messages[1:], "the very"), (lambda messages: messages, "TypeError")):
        with pytest.raises(InputError, match=rf"called as order\(messages, rng\), failed: .*{message}"):
            senders_of(scenario.changed(order=order))


def test_a_schedules_file_is_put_in_the_order_too(tmp_path):
    built_in = load_scenario("ordering", {"protocol": "two-way", "order": "round-robin"})
    built_in.plan().schedule.save(tmp_path / "plan.csv")
    written = built_in.changed(protocol=str(tmp_path / "plan.csv"), options={})
    for order in ("burst", "one-way-first", "random", "optimised"):
        assert senders_of(written.changed(order=order)) == senders_of(built_in.changed(order=order))


def test_an_order_that_suits_only_some_protocols_is_warned_of():
    keys = {"protocol": ["two-way", "all-to-all"], "order": "burst", "trials": 1, "duration": 3, "methods": "ml"}
    assert "order has no effect on a script" in run_study(load_scenario("ordering", keys)).warnings[0]
