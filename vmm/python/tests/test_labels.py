import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
from seif_host import Denied, Invalid, Label, Labeled, LabelTooLarge


def test_equal_labels_are_equal_however_written():
    assert Label("bob & alice & bob") == Label("alice & bob") == "alice & bob"
    assert len({Label("true %% true"), Label("public"), "public"}) == 1
    assert Label("alice") != Label("bob")
    assert repr(Label("b|a")) == "Label('a | b')"


def test_the_operations_follow_the_lattice():
    both = Label("alice").join("bob", "public")
    assert both == "alice & bob"
    assert Label("alice").flows_to(both) and not both.flows_to("alice")
    assert both.flows_to("alice", privilege="bob")
    assert Label("alice").meet("bob") == "alice | bob"
    lowest = both.downgrade("bob")
    assert (lowest.secrecy, lowest.integrity) == ("alice", "bob")


@pytest.mark.parametrize("text", ["", "a & b | c", "(a", "\ud800", "a" * 70_000])
def test_a_malformed_label_is_a_value_error(text):
    with pytest.raises(Invalid, match="is not a label") as raised:
        Label(text)
    assert isinstance(raised.value, ValueError)


def test_a_join_past_the_limits_says_so():
    with pytest.raises(LabelTooLarge):
        Labeled.gather(Labeled(b"", f"owner-{n}") for n in range(1100))


def test_a_value_shows_only_through_reveal():
    value = Labeled(b"hunter2", "alice")
    assert value.reveal("alice & bob") == b"hunter2"
    with pytest.raises(Denied, match="alice does not flow to bob") as raised:
        value.reveal("bob")
    assert "hunter2" not in f"{value} {value!r} {raised.value!r}"


def test_map_and_gather_keep_labels():
    both = Labeled.gather([Labeled(1, "alice"), Labeled(2, "bob")]).map(sum)
    assert (both.label, both.reveal("alice & bob")) == ("alice & bob", 3)
    with pytest.raises(Denied):
        both.reveal("alice")


def test_labels_values_and_refusals_pickle():
    label, value = pickle.loads(pickle.dumps((Label("a|b"), Labeled([1], "alice"))))
    assert (label, value.label, value.reveal("top")) == ("a | b", "alice", [1])
    with pytest.raises(Denied) as raised:
        value.reveal("public")
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (str(copy), copy.first_above) == (str(raised.value), "alice")


def joined(number):
    return str(Label(f"a{number}").join("b"))


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_threads_and_forked_children_get_their_own_answers():
    expected = [f"a{number} & b" for number in range(200)]
    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(joined, range(200))) == expected
    with multiprocessing.get_context("fork").Pool(3) as pool:
        assert pool.map(joined, range(200), chunksize=1) == expected
    assert joined(0) == expected[0]
