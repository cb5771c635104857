from fc.control.commander import Lead
from testbed.experiment.schema import Air
from testbed.frame import Layout


def leads(needs):
    lead = Lead(Layout(Air(), 2))
    found = []
    for needed in needs:
        lead.note(0, needed)
        lead.note(1, 99)  # off the air
        found.append(lead.update([0]))
    return found


def test_a_stall_never_raises_the_lead():
    stall = [5] * 30 + list(range(25, 6, -1))
    assert set(leads(stall * 10)) == {5}


def test_it_follows_a_lasting_change_within_half_a_second_and_falls_at_once():
    found = leads([5] * 200 + [12] * 130 + [5])
    assert (found[199], found[-2], found[-1]) == (5, 12, 5)


def test_common_jitter_gets_a_frame_of_room():
    assert leads([5, 6] * 50)[-1] == 6
    assert leads(([5] * 9 + [6]) * 10)[-1] == 5


def test_a_long_queue_counts_at_once_and_while_its_node_rejoins():
    lead = Lead(Layout(Air(), 2))
    lead.note(0, 5)
    assert [lead.update([0]) for _ in range(50)][-1] == 5
    lead.note(1, 17)
    assert lead.update([0, 1]) == 17
    without = [lead.update([0]) for _ in range(250)]
    assert (without[240], without[-1]) == (17, 5)
