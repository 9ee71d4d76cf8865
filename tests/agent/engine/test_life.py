import pytest

from anabranch.agent.engine.dialling import PATIENT_DIAL, REFUSED_PAUSE, Dialler
from anabranch.agent.engine.life import TRANSITIONS, Event, Life, State


def life_in(state):
    life = Life()
    life.state = state
    return life


def test_every_state_can_be_reached_and_only_gone_cannot_be_left():
    reached = {State.CONNECTING}
    for _ in State:
        reached |= {after for state in reached for after in TRANSITIONS[state].values()}
    assert reached == set(State) == set(TRANSITIONS)
    assert [state for state in State if not TRANSITIONS[state]] == [State.GONE]


@pytest.mark.parametrize("event", [Event.WELCOMED, Event.ACKED, Event.CLOSED, Event.FAILED])
def test_no_late_news_revives_a_capped_path(event):
    life = life_in(State.CAPPED)
    life.on(event)
    assert life.state is State.CAPPED
    assert Dialler(life).poll(0.05, 100.0) is None


def test_a_silent_path_is_dialled_beside_its_connection_until_that_answers():
    life = Life()
    life.welcomed(0.05, 0.0)
    dialler = Dialler(life)
    life.awaiting(1.0, 1.31)
    assert life.silent
    assert dialler.poll(0.05, 1.5) is None
    assert dialler.poll(0.05, 1.61).deadline == 1.61 + PATIENT_DIAL
    assert dialler.poll(0.05, 1.8) is None
    assert dialler.poll(0.05, 2.0).deadline == pytest.approx(2.9)
    life.acked(0.9, 2.1)
    assert dialler.poll(0.05, 2.5) is None
    assert not dialler.dialling


@pytest.mark.parametrize(("answered", "pause"), [(False, 0.3), (True, REFUSED_PAUSE)])
def test_a_failed_dial_is_repeated_soon_unless_it_was_refused(answered, pause):
    dialler = Dialler(life := Life())
    dialler.failed(dialler.poll(0.0, 0.0), 0.01, answered=answered)
    assert life.state is State.DOWN
    assert dialler.poll(0.0, pause) is None
    assert dialler.poll(0.0, pause + 0.02)


def test_refused_dials_slow_down_only_after_the_first_few():
    dialler, times = Dialler(Life()), [0.0]
    for _ in range(7):
        dialler.failed(dialler.poll(0.0, times[-1]), times[-1], answered=True)
        times.append(dialler.next_dial)
    assert times == [0, 5, 10, 15, 25, 45, 75, 105]
