"""The small XML files of Bruker's Windows programs."""

import re
from pathlib import Path
from xml.etree import ElementTree

from msifs.base import limits
from msifs.base.errors import SourceError
from msifs.base.text import read_text


def read_xml(path: Path) -> ElementTree.Element:
    """The root, with tags and attribute names in lower case. The declared encoding is often wrong, and is ignored."""
    text = re.sub(r"<\?xml[^>]*\?>", "", read_text(path))
    if "<!DOCTYPE" in text:
        raise SourceError(f"{path}: has a DOCTYPE, which these files never need and msifs refuses")
    try:
        root = ElementTree.fromstring(re.sub(r"&(?!#?\w+;)", "&amp;", text.strip()))
    except (ElementTree.ParseError, ValueError) as error:
        raise SourceError(f"{path}: is not valid XML: {error}") from None
    level = [root]
    for _ in range(limits.XML_DEPTH):
        for element in level:
            element.tag = element.tag.lower()
            element.attrib = {name.lower(): value for name, value in element.attrib.items()}
        level = [child for element in level for child in element]
    if level:
        raise SourceError(f"{path}: XML is nested deeper than the limit of {limits.XML_DEPTH}")
    return root
