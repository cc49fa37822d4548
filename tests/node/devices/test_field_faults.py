"""What real inverters do that a simple driver gets wrong."""

import time

import pytest

from edgeopf.node.devices import writer
from edgeopf.view import BALANCED
from firmware_sim.devices.models import CONTROLS, IMMEDIATE, MEASUREMENTS, VOLT_VAR
from tests.support.devices import settle


def record_writes(firmware):
    """Return a list that will hold the name of each point that is written."""
    written, apply = [], firmware.controls.apply
    firmware.controls.apply = lambda values: (written.extend(values), apply(values))
    return written


def test_a_lagging_read_back_is_no_fault_and_a_cloud_leaves_no_trace(playing, attach):
    firmware = playing("lagging", lag_seconds=0.2)
    node = attach(firmware)
    for sun in (90e3, 35e3, 35e3, 90e3, 90e3, 90e3, 90e3):
        firmware.supply(sun, sun)
        settle(firmware)
        p = node.read().views[0].generators[0].p_max
        assert node.write(p, 0)["fault"] is None
        assert not node.read().faults  # this read comes before the write shows
    settle(firmware)
    assert firmware.output == pytest.approx(90e3)


def test_a_write_that_never_shows_is_a_fault_and_the_output_is_not_written(
    playing, attach, monkeypatch
):
    monkeypatch.setattr(writer, "LAG_SECONDS", 0.0)
    firmware = playing("complete")
    node = attach(firmware)
    node.dispatch(firmware, 0.4)
    asked, apply = [], firmware.controls.apply
    firmware.controls.apply = lambda values: asked.append(values.get("WSet"))
    for _ in range(4):
        node.dispatch(firmware, 0.8)
    assert "did not keep" in node.read().faults[0]
    assert node.limits()[:2] == pytest.approx((0.4, 0.4))
    assert set(asked) - {None} == {80e3}
    firmware.controls.apply = apply
    node.dispatch(firmware, 0.8)
    assert (node.read().faults, firmware.output) == ((), pytest.approx(80e3))


def test_an_old_value_is_not_switched_on(playing, attach, monkeypatch):
    monkeypatch.setattr(writer, "LAG_SECONDS", 0.0)
    firmware = playing("complete")
    apply = firmware.controls.apply
    firmware.controls.apply = lambda values: "WSet" in values or apply(values)
    assert attach(firmware).period(0.5)["action"] == "failed"
    settle(firmware)
    assert firmware.output == pytest.approx(90e3)


def test_a_refused_write_is_not_reported_as_set(playing, attach):
    def refuse(address, words):
        raise ValueError(address)

    firmware = playing("123-only")
    firmware.write = refuse
    node = attach(firmware)
    report = node.period(0.5)
    assert (report["action"], "illegal value" in report["fault"]) == ("failed", True)
    assert node.limits() == pytest.approx((0.9, 0.9, 0, 0))


@pytest.mark.parametrize(
    ("name", "action"), [("123-only", "set"), ("read-only", "none"), ("ieee-1547", "none")]
)
def test_a_dry_run_knows_what_can_be_commanded(playing, attach, name, action):
    firmware = playing(name)
    written = record_writes(firmware)
    report = attach(firmware, "dry_run = true").period(0.5)
    assert (report["action"], written) == (action, [])
    assert report["probe"]["sets_p"] == (name != "read-only")
    assert bool(report["fault"]) == bool(report["probe"]["obstacles"]) == (name == "ieee-1547")


def test_a_night_is_no_fault_and_leaves_no_limit_for_the_morning(playing, attach):
    firmware = playing("sleeping")
    node = attach(firmware, "frozen_periods = 2", "without_timer = true\nnominal_volts = 230")
    node.dispatch(firmware, 0.2)
    firmware.supply(0, 0)
    settle(firmware)
    written = record_writes(firmware)
    for _ in range(5):
        report = node.period()
        assert (report["fault"], report["state"], report["action"]) == (None, "asleep", "none")
    assert (node.limits(), node.read().voltages) == ((0, 0, 0, 0), {})
    assert sorted(written) == ["VArPct_Ena", "WMaxLim_Ena"]
    firmware.supply(40e3, 40e3)
    settle(firmware)
    assert node.limits() == pytest.approx((0, 0.4, -0.6, 0.6))


def test_any_point_may_turn_blank_for_a_while(playing, attach):
    firmware = playing("123-only")
    node = attach(firmware, device="nominal_volts = 400")
    node.dispatch(firmware, 0.5, -0.3)
    sound = list(firmware.image.words)
    for (_, name), point in firmware.image.points.items():
        if name not in ("ID", "L") and sound[point.span] != point.blank():
            firmware.image.words[point.span] = point.blank()
            snapshot = node.read()
            assert not snapshot.faults, name
            assert snapshot.views[0].generators[0].q_min in (0, pytest.approx(-0.3), -0.6), name
            firmware.image.words[:] = sound
    node.dispatch(firmware, 0.4, 0.3)
    assert firmware.output == pytest.approx(40e3 + 30e3j)


@pytest.mark.parametrize(("output", "faulty"), [(1e3, False), (50e3, True)])
def test_silence_is_sleep_only_by_consent_and_at_dusk(playing, attach, output, faulty):
    firmware = playing("123-only")
    firmware.measure(output, 1.0)
    node = attach(firmware, device="silent_at_night = true")
    node.read()
    firmware.silent = True
    node.devices.start_read()
    assert bool(node.snapshot().faults) == faulty
    firmware.silent = False


@pytest.mark.parametrize(
    ("name", "nominal"),
    [("percent-704", 240), ("busy", 240), ("ieee-1547", 230), ("ieee-1547", 230 * 3**0.5)],
)
def test_split_and_single_phase_voltages(playing, attach, name, nominal):
    node = attach(playing(name, busy_every=0, idle_seconds=0), device=f"nominal_volts = {nominal}")
    assert node.read().voltages == {7: {BALANCED: pytest.approx(1.03, abs=1e-4)}}


def test_a_limit_that_someone_else_has_set_is_obeyed(playing, attach):
    points = playing("complete").personality.points + " WMaxLimPctEna WMaxLimPct"
    firmware = playing("complete", points=points)
    firmware.controls.apply({"WMaxLimPct": 60, "WMaxLimPctEna": 1})
    node = attach(firmware)
    assert node.limits() == pytest.approx((0, 0.6, -0.6, 0.6))
    assert node.period(0.6)["modes"] == ["WMaxLimPct of model 704 at 60%"]


def test_the_nodes_own_limit_in_a_second_model_is_not_someone_elses(playing, attach):
    firmware = playing("ieee-1547", others=(702, 123, 704))
    node = attach(firmware, device="without_timer = true")
    node.dispatch(firmware, 0.3)
    firmware.image.put(IMMEDIATE, WMaxLimPct_SF=0, WMaxLimPct=30, WMaxLim_Ena=1)
    assert node.limits()[1] == pytest.approx(0.5)
    firmware.image.put(IMMEDIATE, WMaxLimPct=40)
    assert node.limits()[1] == pytest.approx(0.4)


@pytest.mark.parametrize(("timer", "commanded"), [(0, ["q"]), (30, ["p", "q"])])
def test_a_standing_limit_is_not_lifted_but_a_dead_nodes_is(playing, attach, timer, commanded):
    firmware = playing("123-only")
    firmware.controls.apply({"WMaxLimPct": 60, "WMaxLimPct_RvrtTms": timer, "WMaxLim_Ena": 1})
    settle(firmware)
    node = attach(firmware)
    node.dispatch(firmware)
    assert node.devices.report()[0]["commanded"] == commanded
    node.devices.close()
    settle(firmware)
    assert firmware.output == pytest.approx(90e3 if timer else 60e3)


@pytest.mark.parametrize(
    ("name", "model", "point"), [("complete", MEASUREMENTS, "InvSt"), ("123-only", 103, "St")]
)
def test_a_fault_of_the_inverter_is_seen(playing, attach, name, model, point):
    firmware = playing(name)
    firmware.image.put(model, W=0, **{point: "FAULT"})
    snapshot = attach(firmware).read()
    assert "reports a fault" in snapshot.faults[0]
    assert snapshot.views[0].generators[0][1:5] == (0, 0, 0, 0)


@pytest.mark.parametrize(
    ("name", "model", "point", "mode"),
    [
        ("percent-704", CONTROLS, "PFWInjEna", "fixed power factor"),
        ("123-only", IMMEDIATE, "OutPFSet_Ena", "fixed power factor"),
        ("sleeping", VOLT_VAR, "ModEna", "volt-var"),
    ],
)
def test_a_competing_mode_takes_q_out_of_the_solve(playing, attach, name, model, point, mode):
    firmware = playing(name)
    node = attach(firmware, device="without_timer = true")
    assert node.limits()[2:] == pytest.approx((-0.6, 0.6))
    firmware.image.put(model, **{point: 1})
    assert node.limits()[2:] == (0, 0)
    report = node.period(0.5)
    assert (mode in report["fault"], report["commanded"]) == (True, ["p"])
    assert not attach(firmware, device='without_timer = true\ncontrol = "p"').read().faults


@pytest.mark.parametrize("name", ["complete", "123-only", "percent-704", "sleeping"])
def test_only_what_changes_is_written(playing, attach, name):
    firmware = playing(name)
    node = attach(firmware, "reversion_seconds = 1000", "without_timer = true")
    node.dispatch(firmware, 0.5, -0.3)
    written = record_writes(firmware)
    for jitter in (0, 1e-4, 2e-4, 0):
        node.dispatch(firmware, 0.5 + jitter, -0.3)
    assert written == []
    node.dispatch(firmware, 0.4, -0.3)
    expected = {"complete": ["WSet"], "123-only": ["WMaxLimPct", "WMaxLim_Ena"]}
    assert written == expected.get(name, ["WMaxLimPct"])
    assert firmware.output == pytest.approx(40e3 - 30e3j)


def test_a_timer_is_restarted_in_time_without_its_settings(playing, attach, monkeypatch):
    firmware, start = playing("123-only"), time.monotonic()
    node, elapsed = attach(firmware, "reversion_seconds = 20"), 0
    clock = type("Clock", (), {"monotonic": lambda: start + elapsed, "sleep": time.sleep})
    monkeypatch.setattr(writer, "time", clock)
    node.period(0.5, -0.3)
    written = record_writes(firmware)
    for elapsed in range(2, 42, 2):  # noqa: B007 (the clock reads it)
        settle(firmware, 2)
        node.period(0.5, -0.3)
    assert firmware.reversions == 0
    assert sorted(written) == sorted(["WMaxLimPct", "WMaxLim_Ena", "VArMaxPct", "VArPct_Ena"] * 4)


def test_a_device_that_restarts_gets_its_settings_again(playing, attach):
    firmware = playing("complete")
    node = attach(firmware)
    for _ in range(2):
        node.dispatch(firmware, 0.5, -0.3)
    firmware.controls.apply(dict.fromkeys(("WSet", "WSetEna", "WSetRvrtTms"), 0))
    node.dispatch(firmware, 0.5, -0.3)
    assert firmware.output == pytest.approx(50e3 - 30e3j)
    assert firmware.image.get(CONTROLS, "WSetRvrtTms") == 10
