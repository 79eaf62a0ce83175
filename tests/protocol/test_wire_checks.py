"""Messages written from docs/reference/protocol.md alone, on either side of each of its limits."""

import math
import struct

import msgpack
import pytest

from edgebp.errors import ProtocolError
from edgebp.grid.sensitivity import Origin, Sign
from edgebp.protocol.wire import codec
from edgebp.protocol.wire.messages import EventNote


def floats(*numbers):
    return struct.pack(f"<{len(numbers)}d", *numbers)


def belief(
    *, mean=(1, 2), entries=(1, 1), triangle=(2, 1, 2), mask=b"\x90", n=2, layers=1, **fields
):
    """By default U is the identity over two angles."""
    fields = {"sequence": 5, "form": 1, "digest": 0, "oldest": None, "notes": {}} | fields
    *head, notes = fields.values()
    shape = [n, mask, floats(*entries), floats(*triangle)]
    return [1, 0, 99, 1, 2, 7, *head, [floats(*mean)] * layers, [shape] * layers, notes]


def audit(chi_square=3.0, freedom=2.0, worst=1.5, runner_up=1.0, step=0.0):
    findings = floats(chi_square, freedom, worst, runner_up, step)
    return [1, 2, 99, 1, 2, 7, 5, None, 0, findings, False, False]


def news(events=(), doubts=(), *details):
    return belief(notes={"news": [events, doubts, *details]})


def loopy(precisions=(1, 0), means=(1, 2), step=0):
    return [1, 1, 99, 1, 2, 7, 5, step, floats(*precisions), floats(*means)]


def decode(fields):
    return codec.decode(msgpack.packb(fields))


def test_the_mask_and_the_triangle_are_read_row_by_row():
    message = decode(
        belief(
            mean=(1, 2, 3),
            n=3,
            mask=bytes([0b11001000, 0b10000000]),
            entries=(1, -2, 3, 4),
            triangle=(10, 1, 20, 2, 3, 30),
            oldest=1500,
        )
    )
    ((rows, precision),) = message.shapes
    assert rows.tolist() == [[1, -2, 0], [0, 3, 0], [0, 0, 4]]
    assert precision.tolist() == [[10, 1, 2], [1, 20, 3], [2, 3, 30]]
    assert message.oldest_s == 1.5


def test_news_is_read_with_ages_in_milliseconds_and_an_unknown_cause_as_suspect():
    heard = decode(news([[4, 30.5, 1500, 9]], [[8, 2, 5], [200, 3, 999]])).news
    assert heard.events == (EventNote(Origin(4), 30.5, 1.5, 9),)
    doubts = [(doubt.cause.verdict, doubt.bus, doubt.hops) for doubt in heard.doubts]
    assert doubts == [("settling", 2, 5), ("suspect", 3, 255)]


def test_an_events_details_are_read_and_an_unknown_sign_says_only_that_it_was_near():
    events = [[4, 30.5, 1500, 9], [5, 2, 0, 10]]
    details = [[3, 7, True, 12.5, True], [99, 7, False, None, False, "a later field"]]
    assert decode(news(events, [], details)).news.events == (
        EventNote(Origin(4, Sign.SWITCHING, 7), 30.5, 1.5, 9, True, 12.5, True),
        EventNote(Origin(5), 2.0, 0.0, 10),
    )


def test_having_no_news_differs_from_passing_none_on():
    assert (decode(news()).news, decode(belief()).news) == (((), ()), None)


@pytest.mark.parametrize(
    "fields",
    [
        belief(entries=(0.25, -4)),
        belief(mean=(1e50, -1e50)),
        belief(triangle=(1e-150, 0, 1e150)),
        belief(triangle=(1, 0.999, 1)),
        belief(mean=(), entries=(), triangle=(), mask=b""),
        belief(layers=2),
        belief(digest=2**64 - 1),
        belief(notes={"unheard of": [1.5]}),
        belief(notes={"older": [2], "switched": [0, 7], "idle": [7]}),
        belief(notes={"news": [[], [], "unheard of"]}),
        news([[4, 0, 0, 1]] * 64, [[0, 4, 0]] * 32),
        audit(),
        audit(runner_up=1.5),
        loopy(),
    ],
)
def test_what_is_within_the_limits_is_taken(fields):
    assert decode(fields).envelope.sequence == 5


REFUSED = {
    "indefinite with a positive diagonal": ("precision", belief(triangle=(1, 2, 1))),
    "singular": ("precision", belief(triangle=(1, 1, 1))),
    "indefinite though each pair is definite": (
        "precision",
        belief(
            mean=(0, 0, 0),
            n=3,
            mask=b"\x88\x80",
            entries=(1, 1, 1),
            triangle=(1, -0.6, 1, -0.6, -0.6, 1),
        ),
    ),
    "a tiny precision": ("precision", belief(triangle=(0.9e-150, 0, 1))),
    "a huge precision": ("numbers", belief(triangle=(1.1e150, 0, 1))),
    "a small row": ("numbers", belief(entries=(0.249, 1))),
    "a large row": ("numbers", belief(entries=(1, -4.001))),
    "a huge mean": ("numbers", belief(mean=(0, -1.1e50))),
    "an infinite mean": ("numbers", belief(mean=(0, math.inf))),
    "more rows than angles": ("shape", belief(n=1, mask=b"\xc0")),
    "a long mask": ("shape", belief(mask=b"\x90\x00")),
    "an entry too few": ("shape", belief(entries=(1,))),
    "a short triangle": ("shape", belief(triangle=(1, 1))),
    "no layer": ("malformed", belief(layers=0)),
    "three layers": ("malformed", belief(layers=3)),
    "a negative sequence": ("malformed", belief(sequence=-1)),
    "a negative age": ("malformed", belief(oldest=-1)),
    "a fractional digest": ("malformed", belief(digest=1.0)),
    "a breaker that is 1": ("malformed", belief(notes={"breakers": [[0, 1, 1, 1]]})),
    "news without doubts": ("malformed", belief(notes={"news": [[]]})),
    "news that is a map": ("malformed", belief(notes={"news": {"events": []}})),
    "news that is nil": ("malformed", belief(notes={"news": None})),
    "a short event": ("malformed", news([[4, 30.0, 0]])),
    "an event of the future": ("malformed", news([[4, 30.0, -1, 1]])),
    "an event at a name": ("malformed", news([["4", 30.0, 0, 1]])),
    "a negative event": ("numbers", news([[4, -1.0, 0, 1]])),
    "an event of size NaN": ("numbers", news([[4, math.nan, 0, 1]])),
    "an infinite event": ("numbers", news([[4, math.inf, 0, 1]])),
    "an event whose size is text": ("numbers", news([[4, "30", 0, 1]])),
    "details of too few events": ("malformed", news([[4, 30.0, 0, 1]], [], [])),
    "short details": ("malformed", news([[4, 30.0, 0, 1]], [], [[1, None]])),
    "a negative branch": ("malformed", news([[4, 30.0, 0, 1]], [], [[2, -1, False, None, False]])),
    "a stamp that is text": ("numbers", news([[4, 3.0, 0, 1]], [], [[1, None, False, "1", False]])),
    "too many events": ("oversized", news([[4, 30.0, 0, 1]] * 65)),
    "too many doubts": ("oversized", news(doubts=[[0, 4, 0]] * 33)),
    "a negative cause": ("malformed", news(doubts=[[-1, 4, 0]])),
    "a fractional reach": ("malformed", news(doubts=[[1, 4, 0.5]])),
    "an older agent by name": ("malformed", belief(notes={"older": ["bus4"]})),
    "a negative switched branch": ("malformed", belief(notes={"switched": [-1]})),
    "an idle branch in no list": ("malformed", belief(notes={"idle": 7})),
    "a negative chi-square": ("numbers", audit(chi_square=-1.0)),
    "a runner-up that leads": ("numbers", audit(runner_up=2.0)),
    "a negative step": ("numbers", audit(step=-1.0)),
    "a negative loopy precision": ("shape", loopy(precisions=(1, -1))),
    "a loopy mean too few": ("shape", loopy(means=(1,))),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_what_is_beyond_them_is_refused(fault):
    reason, fields = REFUSED[fault]
    with pytest.raises(ProtocolError) as caught:
        decode(fields)
    assert caught.value.reason == reason
