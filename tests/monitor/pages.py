"""What the page's tests share: a broker, a pretend agent on it, and the parts of the page."""

import contextlib
import json

from paho.mqtt.publish import single

from edgebp.transport.mqtt import Address
from harness.commands import EDGEBP, background, line_matching
from harness.watching import state_when
from tests.monitor.watched import MARKUP, all_live


@contextlib.contextmanager
def broker(port=0):
    with background(*EDGEBP, "broker", "--port", port) as process:
        yield Address.parse(line_matching(process.stdout, r"mqtt://\S+")[0])


def publish(address, topic, document):
    payload = document if isinstance(document, bytes) else json.dumps(document)
    single(f"edgebp/{topic}", payload, qos=1, hostname=address.host, port=address.port)


def pretend(address, url, agent, said, estimated, grid=MARKUP):
    """An agent that stays alive for minutes, by default of a grid that has no file."""

    def heard(state):
        publish(address, f"{grid}/status/{agent}", said | {"heartbeat_s": 60})
        publish(address, f"{grid}/estimate/{agent}", estimated)
        return all_live(state)

    state_when(url, heard)


def drawn(page, key):
    return page.locator(f"#diagram [data-key='{key}']")


def boxes(page, selector):
    """The text and the rectangle of each of the diagram's elements of that kind."""
    script = """selector => [...document.querySelectorAll(selector)].map(
        (each) => [each.textContent, each.getBoundingClientRect().toJSON()])"""
    return page.evaluate(script, f"#diagram {selector}")


def field(page, name):
    return page.locator(f"#values [data-field={name}]")
