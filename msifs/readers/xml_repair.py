"""Free text that a converter put into XML unescaped: a bare &, < or quotation mark, or a control character.

Only text within a tag or an element that is whole is mended, so damage to the structure still fails in the parser.
"""

import re
from collections.abc import Callable

WARNING = (
    "has &, <, a quotation mark or a control character in free text, which XML does not allow; "
    "it was read as plain text"
)

_NAME = rb"[\w:.-]++"
_CONTROL = rb"\x00-\x08\x0b\x0c\x0e-\x1f"
_CONTROL_REFERENCE = rb"&#(?:0*(?:[0-8]|1[124-9]|2[0-9]|3[01])|x0*(?:[0-8bcefBCEF]|1[0-9a-fA-F]));"
_REFERENCE = rb"(?!%s)&(?:amp|lt|gt|quot|apos|#[0-9]+|#x[0-9a-fA-F]+);" % _CONTROL_REFERENCE
_FAULT = re.compile(rb"([%s]|%s)|<|(?!%s)&" % (_CONTROL, _CONTROL_REFERENCE, _REFERENCE))
_WIPED = re.compile(rb"[%s]{4}" % _CONTROL)  # as by a failing disk, which may have taken markup along


def _tag(value: bytes) -> bytes:
    return rb"%s(?:\s+%s\s*=\s*(?:%s))*+\s*/?>" % (_NAME, _NAME, value)


_CLEAN = b"|".join(rb"%s(?:[^%s<&%s]++|%s)*+%s" % (q, q, _CONTROL, _REFERENCE, q) for q in (b'"', b"'"))
_AFTER_VALUE = rb"""(?=\s+%s\s*=\s*["']|\s*/?>)""" % _NAME
# A value with quotation marks in it never reaches into the next attribute or tag, where one may have been lost.
_ANY = b"|".join(rb"%s(?:[^%s]*+|(?:(?!=\s*%s|>\s*<).)*?)%s%s" % (q, q, q, q, _AFTER_VALUE) for q in (b'"', b"'"))
_VERBATIM = rb"<!--.*?-->|<!\[CDATA\[.*?\]\]>"
_FAULTY_TAG = re.compile(rb"(%s)|<(?!%s)%s" % (_VERBATIM, _tag(_CLEAN), _tag(_ANY)), re.S)
_ATTRIBUTE = re.compile(rb"(%s)(\s*=\s*)(%s)" % (_NAME, _ANY), re.S)
_MARKUP = rb"[/!?]|%s(?:\s+%s\s*=|\s*/?>)" % (_NAME, _NAME)
_TEXT = re.compile(
    rb"%s|<(%s)(?:\s[^<>]*+)?(?<!/)>((?:[^<]++|<(?!%s))++)(?=</\1\s*>)" % (_VERBATIM, _NAME, _MARKUP), re.S
)


def repaired(xml: bytes, is_free_text: Callable[[bytes, bytes], bool] = lambda tag, attribute: True) -> bytes:
    """For whole tags, in an encoding that has ASCII as a part."""

    def tag(match: re.Match[bytes]) -> bytes:
        def attribute(pair: re.Match[bytes]) -> bytes:
            quote, value = pair[3][:1], _escaped(pair[3][1:-1])
            value = quote + value.replace(quote, b"&#%d;" % quote[0]) + quote
            return pair[1] + pair[2] + value if is_free_text(match[0], pair[1]) else pair[0]

        return re.sub(rb"[%s]" % _CONTROL, b" ", match[0]) if match[1] else _ATTRIBUTE.sub(attribute, match[0])

    def text(match: re.Match[bytes]) -> bytes:
        return match[0] if match[2] is None else match[0][: -len(match[2])] + _escaped(match[2])

    return _TEXT.sub(text, _FAULTY_TAG.sub(tag, xml))


def _escaped(text: bytes) -> bytes:
    if _WIPED.search(text):
        return text
    # Beside digits alone a space could pass for part of a number, and the replacement character cannot.
    blank = b" " if re.search(rb"[A-Za-z]{2}", text) else b"&#xFFFD;"
    return _FAULT.sub(lambda fault: blank if fault[1] else b"&lt;" if fault[0] == b"<" else b"&amp;", text)
