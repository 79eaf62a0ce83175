"""Adds the properties that CGMES requires and exporters omit.

pypowsybl passes over an object that lacks one without a word, be it only its name, and takes a
phase shifter without xMax for one that shifts nothing. So they are added to the copy that it gets.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape, quoteattr

RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"

_NAMELESS = re.compile(r"Sv[A-Z].*|.*Point|CurveData|TieFlow|DiagramObject.*")
_ZERO = {
    "ACLineSegment": ("ACLineSegment.r", "ACLineSegment.bch"),
    "PowerTransformerEnd": ("PowerTransformerEnd.r", "PowerTransformerEnd.b"),
    "PhaseTapChangerLinear": ("PhaseTapChangerLinear.xMax",),
    "PhaseTapChangerSymmetrical": ("PhaseTapChangerNonLinear.xMax",),
    "PhaseTapChangerAsymmetrical": ("PhaseTapChangerNonLinear.xMax",),
}
# A setting counts only if another is beside it.
_BESIDE = {
    "TapChanger.step": ("TapChanger.controlEnabled", "false"),
    "ShuntCompensator.sections": ("RegulatingCondEq.controlEnabled", "false"),
    "EnergyConsumer.p": ("EnergyConsumer.q", "0"),
}


def is_tap_changer(kind: str) -> bool:
    return kind == "RatioTapChanger" or (kind.startswith("PhaseTapChanger") and "Table" not in kind)


def missing(element: Element) -> Iterator[tuple[str, bool]]:
    """Yield (RDF description, is an electrical figure) for each property that an element lacks."""
    namespace, _, kind = element.tag.removeprefix("{").rpartition("}")
    given = {child.tag.rpartition("}")[2]: child.text or "" for child in element}
    defaults = dict(_BESIDE[name] for name in given.keys() & _BESIDE.keys())
    if (defined := element.get(f"{{{RDF}}}ID")) and not _NAMELESS.fullmatch(kind):
        defaults |= dict.fromkeys(_ZERO.get(kind, ()), "0")
        defaults["IdentifiedObject.name"] = defined.removeprefix("_")
        if is_tap_changer(kind):
            defaults |= {"TapChanger.neutralU": "1", "TapChanger.ltcFlag": "true"}
            if neutral := given.get("TapChanger.neutralStep"):
                defaults["TapChanger.normalStep"] = neutral
    for name in sorted(defaults.keys() - given.keys()):
        subject = f"#{defined}" if defined else element.get(f"{{{RDF}}}about", "")
        about = f'xmlns:r="{RDF}" xmlns:c={quoteattr(namespace)} r:about={quoteattr(subject)}'
        stated = f"<c:{name}>{escape(defaults[name])}</c:{name}>"
        yield f"<r:Description {about}>{stated}</r:Description>", name in _ZERO.get(kind, ())


def completed(content: bytes, descriptions: list[str]) -> bytes:
    """Return the XML with the descriptions before its closing tag. UTF-16 or 32 is left alone."""
    end = content.rfind(b"</", 0, content.rfind(b"RDF>"))
    if not descriptions or b"RDF>" not in content:
        return content
    added = "\n".join(descriptions).encode("ascii", "xmlcharrefreplace")
    return content[:end] + added + content[end:]
