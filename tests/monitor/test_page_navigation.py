"""Finding one's way about the page, by mouse, by keyboard and by touch."""

# ruff: noqa: RUF001 (the page has real dashes and foreign letters)

import contextlib
import copy
import re
from dataclasses import dataclass
from itertools import count

import pytest
from playwright.sync_api import expect

from edgebp.transport.mqtt import Address
from harness.commands import wait_until
from harness.watching import state_when, watch
from tests.monitor.feeders import FEEDER, feeder_at
from tests.monitor.pages import boxes, broker, drawn, field, pretend, publish
from tests.monitor.watched import estimate, reading, status

pytestmark = pytest.mark.slow

LOW_PU, LOADING_LIMIT = 1.02, 30  # at which the feeder has 16 voltage alarms and 4 overloads
TOWNS = ["Münster", "Gießen", "Tromsø", "Łódź", "Orleans", "Neu Nord", "Neu Süd", "Neu West"]
SERIALS = count()
DEVICES = {
    "page": {"viewport": {"width": 1280, "height": 800}},
    "phone": {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True},
}


@dataclass
class Watched:
    """A watcher of one pretend agent, whose usual estimate is `document`."""

    address: Address
    url: str
    grid: str
    document: dict

    def say(self, rows=None, **changes):
        """Publish the usual estimate with changes, and with `rows` changed by their keys.

        Return the watcher's state once it has the estimate, and the reason that marks it.
        """
        document = copy.deepcopy(self.document) | changes
        for row in document["buses"] + document["branches"]:
            row |= (rows or {}).get(key_of(row), {})
        document["reasons"] = [*changes.get("reasons", []), mark := f"Estimate {next(SERIALS)}."]
        publish(self.address, f"{self.grid}/estimate/north", document)
        return state_when(self.url, lambda state: mark in " ".join(state["reasons"])), mark

    def open(self, page, place="", **changes):
        """Open the page on the changed estimate, and return the watcher's state."""
        state, _ = self.say(**changes)
        page.goto(f"{self.url}?{next(SERIALS)}#{place}")  # A new query loads the page afresh.
        expect(page.locator("#diagram .line").first).to_be_attached()
        return state

    def change(self, page, rows=None, **changes):
        """Return once the page shows the changed estimate."""
        _, mark = self.say(rows, **changes)
        expect(page.locator("#verdict")).to_contain_text(mark)


def key_of(row):
    return "-".join(str(row[part]) for part in ("bus", "to_bus", "circuit") if row.get(part))


@pytest.fixture(scope="module")
def address():
    with broker() as address:
        yield address


@pytest.fixture(scope="module")
def feeder(address):
    """The example feeder in the evening, watched with its grid file."""
    result = feeder_at(19, 15).after(2)
    rows = {table: result[table] for table in ("buses", "branches")}
    document = estimate(**rows, bad_data=[], verdict="settling")
    limits = "--voltage-limits", LOW_PU, 1.1, "--loading-limit", LOADING_LIMIT
    with watch("--broker", address, "--grid", FEEDER / "grid.json", *limits) as (_, url):
        pretend(address, url, "north", status(model="ac"), document, "moorside")
        yield Watched(address, url, "moorside", document)


@pytest.fixture(scope="module")
def lattice(address):
    """A square of 400 buses with no grid file. Buses 8 and 9 have only circuits 2 and 3."""
    document = estimate(bad_data=[], verdict="settling")
    bus, branch = document["buses"][0], document["branches"][0]
    names = dict(enumerate(TOWNS, 1))
    ends = [(n, n + 1, 1) for n in range(1, 401) if n % 20 and n != 8] + [(8, 9, 2), (9, 8, 3)]
    ends += [(n, n + 20, 1) for n in range(1, 381)]
    document["buses"] = [bus | {"bus": n, "name": names.get(n)} for n in range(1, 401)]
    document["branches"] = [
        branch | {"bus": a, "to_bus": b, "circuit": circuit, "flow_mw": 10.0 + at}
        for at, (a, b, circuit) in enumerate(ends)
    ]
    with watch("--broker", address, "--grid", "lattice") as (_, url):
        pretend(address, url, "north", status(), document, "lattice")
        yield Watched(address, url, "lattice", document)


@pytest.fixture(scope="module")
def tabs(browser):
    """A tab for each device. The tests share them, since opening one takes most of a second."""
    with contextlib.ExitStack() as opened:
        contexts = {name: browser.new_context(**DEVICES[name]) for name in DEVICES}
        yield {name: opened.enter_context(each).new_page() for name, each in contexts.items()}


def borrowed(tabs, device):
    """Yield a tab, and fail on any error in a script or breach of the content security policy."""
    tab, faults = tabs[device], []
    listeners = {
        "pageerror": lambda error: faults.append(str(error)),
        "console": lambda said: "Security Policy" in said.text and faults.append(said.text),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)
    yield tab
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    tab.unroute_all(behavior="ignoreErrors")
    tab.emulate_media(color_scheme="light")
    tab.set_viewport_size(DEVICES[device]["viewport"])
    tab.mouse.move(0, 0)
    assert not faults


@pytest.fixture
def page(tabs):
    yield from borrowed(tabs, "page")


@pytest.fixture
def phone(tabs):
    yield from borrowed(tabs, "phone")


def middle(box):
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def chosen(page):
    return page.evaluate("location.hash")[1:]


def in_sight(page, selector):
    """Whether the middle of an element is in the window, with nothing else covering it."""
    script = """selector => {
        const element = document.querySelector(selector);
        if (!element) return false;
        const { x, y, width, height } = element.getBoundingClientRect();
        const uppermost = document.elementFromPoint(x + width / 2, y + height / 2);
        return (element.closest("#diagram") ?? element).contains(uppermost);
    }"""
    return page.evaluate(script, selector)


def wait_for_sight(page, *keys):
    wanted = ["#chosen", "#verdict", *(f"#diagram .bus[data-key='{key}']" for key in keys)]
    wait_until(lambda: all(in_sight(page, selector) for selector in wanted))


def opened_by(page, press, selector, step=1):
    """Press such elements of the diagram, and return the key that each opened."""
    close = """() => {
        const key = location.hash.slice(1);
        document.getElementById("unchoose").click();
        scrollTo(0, 0);
        return key;
    }"""
    page.evaluate(close)
    page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
    opened = []
    for _, box in boxes(page, selector)[::step]:
        press(*middle(box))
        opened.append(page.evaluate(close))
    return opened


@pytest.mark.parametrize("device", ["page", "phone"])
def test_a_plate_or_a_label_opens_its_own_place(request, device, feeder):
    page = request.getfixturevalue(device)
    press = page.touchscreen.tap if device == "phone" else page.mouse.click
    alarms = feeder.open(page)["alarms"]
    voltages = sorted((each for each in alarms if not each["to_bus"]), key=lambda a: a["value"])
    overloads = [key_of(each) for each in alarms if each["to_bus"]]
    # Plates are drawn with the worst first.
    assert opened_by(page, press, ".callout", 3) == list(map(key_of, voltages[::3]))
    assert opened_by(page, press, ".badge", 2) == overloads[::2]
    flows = page.evaluate("[...document.querySelectorAll('.flow')].map(each => each.dataset.key)")
    assert len(flows) > 3
    assert opened_by(page, press, ".flow", 4) == flows[::4]


def test_a_plate_among_dots_opens_its_place_even_if_the_finger_slips(phone, lattice):
    lattice.open(phone, bad_data=[reading(bus=210, to_bus=211)])
    expect(phone.locator("#diagram .dot")).to_be_attached()
    ((text, box),) = boxes(phone, ".callout")
    assert text == "210–211 suspect reading"
    x, y = box["x"] + 5, middle(box)[1]
    touch = phone.context.new_cdp_session(phone)
    for kind, xs in ("touchStart", [x]), ("touchMove", [x + 8]), ("touchEnd", []):
        points = [{"x": each, "y": y} for each in xs]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    expect(phone.locator("#chosen")).to_have_text("Branch 210–211")


def test_a_caption_and_an_agents_name_open_their_places(page, feeder):
    feeder.open(page, "11-12", rows={"11-12-1": {"tap_position": 2, "tap_position_std": 0.5}})
    page.get_by_role("button", name="Zoom in").click()
    page.evaluate("dispatchEvent(new HashChangeEvent('hashchange'))")
    expect(page.locator("#diagram .caption")).to_have_text("tap ≈2")
    assert opened_by(page, page.mouse.click, ".caption") == ["11-12-1"]
    page.get_by_role("button", name="Fit").click()
    page.get_by_label("Agents’ tree").check()
    expect(page.locator("#diagram .area")).to_be_attached()
    assert opened_by(page, page.mouse.click, ".area") == ["1"]


def test_on_a_phone_the_banner_the_place_and_its_details_are_all_in_sight(phone, feeder):
    feeder.open(phone, reasons=["A long reason. " * 10] * 8)
    assert phone.locator("#verdict").bounding_box()["height"] < 844 / 5
    lowest = max(boxes(phone, ".bus"), key=lambda each: each[1]["y"])[1]
    phone.touchscreen.tap(*middle(lowest))
    wait_for_sight(phone, chosen(phone))

    phone.evaluate("scrollTo(0, document.body.scrollHeight)")
    assert in_sight(phone, "#verdict")
    assert in_sight(phone, "footer")
    phone.get_by_role("button", name="Close").tap()
    phone.locator("#voltage-alarms tbody tr", has_text="Dairy").locator("td").last.tap()
    expect(phone.locator("#chosen")).to_have_text("Bus 16 · Dairy")
    wait_for_sight(phone, 16)
    assert phone.evaluate("document.documentElement.scrollWidth") == 390


def test_an_address_a_link_and_a_row_bring_their_place_into_sight(page, lattice):
    lattice.open(page, "400", bad_data=[reading(bus=21, to_bus=1)])
    wait_for_sight(page, 400)
    titles = {"9-8": "8–9/2", "8-9-3": "9–8/3", "9–8/2": "8–9/2", "382-381-1": "381–382"}
    for place, title in titles.items():
        page.evaluate("place => location.hash = place", place)
        expect(page.locator("#chosen")).to_have_text(f"Branch {title}")
        wait_for_sight(page, *re.findall(r"\d+", place)[:2])
    page.evaluate("location.hash = '9-7'")
    expect(page.locator("#values")).to_have_text("No bus or branch “9-7” is known.")

    for _ in range(2):  # The second time, the address does not change.
        page.locator("#suspects a").click()
        wait_for_sight(page, 1, 21)
        page.get_by_role("button", name="Fit").click()
        expect(drawn(page, 1).and_(page.locator(":has(.value)"))).not_to_be_attached()

    page.get_by_role("button", name="Buses").click()
    page.get_by_role("button", name="Show all 400").click()
    row = page.locator("[data-row='390']")
    row.locator("td").last.click()
    wait_for_sight(page, 390)
    page.get_by_role("button", name="Buses").click()
    expect(row).to_be_in_viewport()


def links(page, list_id):
    return page.locator(f"#{list_id} tbody a")


def test_tables_and_lists_put_the_worst_first_and_reach_every_alarm(page, feeder):
    suspects = [reading(meter=f"m{n}", normalized_residual=4.0 + n) for n in range(10)]
    high = {"1": {"voltage_pu": 1.115, "std_pu": 0.001}}
    state = feeder.open(page, "1-2", rows=high, bad_data=suspects, readings=suspects)
    past = {b["bus"]: max(LOW_PU - b["voltage_pu"], b["voltage_pu"] - 1.1) for b in state["buses"]}
    buses = [str(bus) for bus in sorted(past, key=past.get, reverse=True)]
    assert 0 < buses.index("1") < 16
    expect(links(page, "voltage-alarms")).to_have_text(buses[:8])
    page.get_by_role("button", name="Show all 17").click()
    expect(links(page, "voltage-alarms")).to_have_text(buses)
    page.get_by_role("button", name="Show all 10").click()
    meters = [f"m{n}" for n in reversed(range(10))]
    for list_id in "suspects", "readings":
        expect(page.locator(f"#{list_id} tbody tr")).to_contain_text(meters)

    page.get_by_role("button", name="Buses").click()
    expect(links(page, "listing")).to_have_text(buses)
    page.get_by_role("button", name="Branches").click()
    branches = sorted(state["branches"], key=lambda row: -row["loading_percent"])
    expect(links(page, "listing")).to_have_text([f"{b['bus']}–{b['to_bus']}" for b in branches])

    def with_more_agents(route):
        state = route.fetch().json()
        verdicts = "good", "settling", "suspect"
        state["agents"] = [state["agents"][0] | {"name": v, "verdict": v} for v in verdicts]
        route.fulfill(json=state)

    page.route("**/page/state", with_more_agents)
    expect(links(page, "agents")).to_have_text(["suspect", "settling", "good"])


def test_a_table_holds_its_order_while_it_is_pointed_at_or_focused(page, feeder):
    feeder.open(page)
    page.get_by_role("button", name="Branches").press("Enter")
    for aim, key in ("focus", "13-16-1"), ("hover", "14-15-1"):
        order = links(page, "listing").all_text_contents()
        getattr(links(page, "listing").nth(2), aim)()
        feeder.change(page, {key: {"loading_percent": 300.0}})
        expect(page.locator(f"[data-row='{key}']")).to_contain_text("300.0")
        assert links(page, "listing").all_text_contents() == order
        getattr(page.get_by_role("button", name="Buses"), aim)()
        expect(page.locator("#listing tbody tr").first).to_have_attribute("data-row", key)


def test_a_list_holds_its_order_for_a_while_after_a_touch(phone, feeder):
    feeder.open(phone)
    phone.evaluate("performance.now = () => 0")
    first = links(phone, "overloads").first
    first.dispatch_event("pointerdown", {"pointerType": "touch"})
    feeder.change(phone, {"1-2-1": {"loading_percent": 300.0}})
    assert first.text_content() == "3–4"
    phone.evaluate("performance.now = () => 60_000")
    expect(first).to_have_text("1–2")


def test_a_row_of_the_side_panel_stays_under_the_pointer(page, feeder):
    feeder.open(page)
    alarms = links(page, "voltage-alarms")
    order = alarms.all_text_contents()
    alarms.nth(2).hover()
    before = alarms.nth(2).bounding_box()
    # The first alarm ends, the last becomes the worst, and the list above gains a row.
    rows = {order[0]: {"voltage_pu": 1.05}, order[-1]: {"voltage_pu": 0.9}}
    feeder.change(page, rows | {"13-16-1": {"loading_percent": 300.0}})
    expect(links(page, "overloads").last).to_have_text("13–16")
    expect(page.locator("#voltage-alarms tbody tr").first).to_contain_text("ended")
    assert alarms.all_text_contents() == order
    assert alarms.nth(2).bounding_box() == pytest.approx(before, abs=1)
    page.mouse.move(0, 0)
    expect(alarms.first).to_have_text(order[-1])
    expect(page.locator("#voltage-alarms")).not_to_contain_text("ended")


def contrast(*colours):
    """The ratio by which WCAG judges whether a text can be read against its ground."""

    def luminance(colour):
        parts = (int(part) / 255 for part in re.findall(r"\d+", colour))
        linear = (((part + 0.055) / 1.055) ** 2.4 for part in parts)
        return sum(w * part for w, part in zip((0.2126, 0.7152, 0.0722), linear, strict=True))

    dark, light = sorted(map(luminance, colours))
    return (light + 0.05) / (dark + 0.05)


def test_old_values_are_marked_and_can_still_be_read(page, feeder):
    feeder.open(page, "1-2")
    expect(page.locator("#readings td").first).to_be_visible()
    page.route("**/page/state", lambda route: route.abort())
    expect(drawn(page, 2)).to_have_class("bus old")
    script = "([selector, name]) => getComputedStyle(document.querySelector(selector))[name]"
    inks = {".flow.old text": "fill", ".bus.old .value": "fill", "dd.old": "color"}
    for scheme in "light", "dark":
        page.emulate_media(color_scheme=scheme)
        ground = page.evaluate(script, ["#map", "backgroundColor"])
        for selector, ink in (inks | {"tr.old td": "color"}).items():
            assert page.evaluate(script, [selector, "textDecorationLine"]) == "underline"
            assert contrast(page.evaluate(script, [selector, ink]), ground) >= 4.5


def test_a_supply_point_has_its_symbol_at_any_zoom(page, feeder, lattice):
    feeder.open(page)
    expect(page.locator("#legend").get_by_text("supply point")).to_be_visible()
    assert opened_by(page, page.mouse.click, ".supply") == ["1"]
    page.evaluate("location.hash = '1'")
    expect(page.locator("#values")).to_contain_text("Supply point")
    page.set_viewport_size({"width": 150, "height": 400})
    expect(page.locator("#diagram .dot").first).to_be_attached()
    expect(page.locator("#diagram .supply")).to_be_attached()
    lattice.open(page)
    expect(page.locator("#legend").get_by_text("supply point")).to_be_hidden()


def test_a_branch_has_its_ratings_in_its_details(page, feeder):
    feeder.open(page, "1-2")
    expect(field(page, "rating")).to_have_text("10 MVA")
    page.evaluate("location.hash = '3-4'")
    expect(field(page, "rating")).to_have_text("105 A")

    def rerated(route):
        state = route.fetch().json()
        state["branches"][2] |= {"rating_mva": 0.4, "to_rating_a": 577.35}
        del state["branches"][0]["rating_mva"]
        route.fulfill(json=state)

    page.route("**/page/state", rerated)
    expect(field(page, "rating")).to_have_text("400 kVA, 105 A at bus 3, 577.4 A at bus 4")
    page.evaluate("location.hash = '1-2'")
    expect(field(page, "rating")).not_to_be_attached()


def test_the_search_ignores_accents_and_the_keys_move_through_its_matches(page, lattice):
    lattice.open(page, "1")
    search, matches = page.get_by_role("combobox", name="Find"), page.get_by_role("listbox")
    options = matches.get_by_role("option")

    def listed(text):
        search.fill(text)
        return [each.split()[1] for each in options.all_text_contents()]

    wanted = {"Munster": "1", "muenster": "1", "MU\u0308NSTER": "1", "giessen": "2", "Tromso": "3"}
    wanted |= {"lodz": "4", "Orléans": "5", "Ørłeans": "5", "lodz-tromso": "3–4"}
    assert {text: " ".join(listed(text)) for text in wanted} == wanted

    active = matches.get_by_role("option", selected=True)
    search.fill("neu")
    expect(options).to_have_count(3)
    for key, bus in ("Down", 6), ("Down", 7), ("Up", 6), ("Up", 8), ("Down", 6):
        search.press(f"Arrow{key}")
        expect(active).to_contain_text(f"Bus {bus}")
    expect(search).to_have_attribute("aria-activedescendant", active.get_attribute("id"))

    page.keyboard.press("Escape")
    expect(options).to_have_count(0)
    expect(search).to_have_value("neu")
    assert chosen(page) == "1"
    page.keyboard.press("ArrowUp")
    page.keyboard.press("Enter")
    expect(page.locator("#chosen")).to_have_text("Bus 8 · Neu West")
    expect(search).to_have_attribute("aria-expanded", "false")
    expect(search).to_be_focused()
    wait_for_sight(page, 8)
