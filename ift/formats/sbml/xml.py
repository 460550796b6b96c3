"""A look at the XML before libsbml is given it: no entities, and no nesting that would exhaust its stack."""

import re
from typing import Any, NoReturn
from xml.parsers import expat

from ift.errors import InputError
from ift.model import limits
from ift.model.text import decode

_DECLARATION = re.compile(r"""\s*<\?xml[^>]*?(?:encoding\s*=\s*["']([\w.-]+)["'][^>]*)?\?>""")
_MOST_OPERANDS = 10_000  # of one operator, which libsbml nests that deep


def is_xml(content: bytes) -> bool:
    return content[:400].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")


def plain_xml(content: bytes, file: str) -> str:
    """The text, with a declaration that libsbml accepts."""
    text, parser, children = decode(content, file)[0], expat.ParserCreate(), [0]
    declared = _DECLARATION.match(text)
    body = "\n" * declared[0].count("\n") + text[declared.end() :] if declared else text

    def fail(cause: str) -> NoReturn:
        raise InputError(f"{file}, line {parser.CurrentLineNumber}: {cause}")

    def opened(name: str, _: Any) -> None:
        if len(children) == 1 and name.rpartition(":")[2] != "sbml":
            fail(f"this is not SBML: its outermost element is <{name[:40]}>.")
        children[-1] += 1
        children.append(0)
        if len(children) > limits.SBML_NESTING:
            fail(f"elements may be nested at most {limits.SBML_NESTING} deep.")

    def closed(name: str) -> None:
        if children.pop() > _MOST_OPERANDS and name.endswith("apply"):
            fail(f"an operator may have at most {_MOST_OPERANDS:,} operands.")

    parser.StartDoctypeDeclHandler = lambda *_: fail("a DOCTYPE is not allowed: entities are never expanded.")
    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{file}, line {error.lineno}: this is not valid XML: {cause}.") from None
    return '<?xml version="1.0" encoding="UTF-8"?>' + body
