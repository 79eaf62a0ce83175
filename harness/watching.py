"""`edgebp watch` as a user runs it, and what it serves."""

import contextlib
import json
import urllib.request

from harness.commands import EDGEBP, PATIENCE_S, background, line_matching, wait_until

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextlib.contextmanager
def watch(*args):
    """The process, and its page's address."""
    with background(*EDGEBP, "watch", *args) as process:
        yield process, line_matching(process.stdout, r"http://\S+")[0]


def get(url, **headers):
    with DIRECT.open(urllib.request.Request(url, headers=headers), timeout=PATIENCE_S) as response:
        return response.read().decode()


def state_when(url, condition):
    return wait_until(lambda: condition(state := json.loads(get(f"{url}state.json"))) and state)
