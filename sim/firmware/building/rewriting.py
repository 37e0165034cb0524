"""What is done to a source on its way through the compiler. The user's files are never changed.

On a microcontroller a `long` has 32 bits, and on this computer 64. So in the user's own code `long` becomes `int`, a
constant loses its `L`, and a format its `l`. In the system's headers, `int64_t` becomes a `long long`.
"""

import re
from collections.abc import Iterator

_MARKER = re.compile(r'^(# \d+ "(?:[^"\\\n]|\\.)*"[ \d]*\n)', re.MULTILINE)
_LITERALS = r"""R"(?P<fence>[^(\s]*)\([\s\S]*?\)(?P=fence)"|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)+'"""
_TYPE_WORD = r"(?:long|int|unsigned|signed|double|const|volatile)\b"
_TOKENS = re.compile(
    rf"(?P<text>{_LITERALS})|(?P<type>\b{_TYPE_WORD}(?:\s+{_TYPE_WORD})*)|(?P<number>\b\d(?:'?[\w.])*)|\w+"
)
_LONG_CONSTANT = re.compile(r"(0[xX][\da-fA-F']+|0[bB][01']+|[\d']+)([uU]?)[lL]([uU]?)")
_LONG_FORMAT = re.compile(r"%%|(%[-+ #0]*[\d*]*(?:\.[\d*]+)?)l([diuxXo])")
_WIDE_TYPE = re.compile(r"long (int __u?int64_t;)")
# The instruction for a jump and the one for a call, on x86-64 and on ARM64.
_CALLS = {"jmp": "call", "b": "bl"}
_STRUCTURE = re.compile(rf"{_LITERALS}|^#.*\n|[{{}};]", re.MULTILINE)
_FUNCTION = re.compile(r"[\w:<>,\s*&]+?[\s*&](?!operator\b)\w+\s*\([^=]*\)\s*")


def _parts(text: str) -> Iterator[tuple[str, str]]:
    """Each line marker, and the code that follows it."""
    first, *rest = _MARKER.split(text)
    yield "", first
    yield from zip(rest[::2], rest[1::2], strict=True)


def _is_system(marker: str) -> bool:
    return "3" in marker.rpartition('"')[2].split()


def with_32_bit_long(text: str) -> str:
    return "".join(
        marker + (_WIDE_TYPE.sub(r"long long \1", code) if _is_system(marker) else _TOKENS.sub(_narrowed, code))
        for marker, code in _parts(text)
    )


def _narrowed(token: re.Match[str]) -> str:
    if token["text"]:
        return _LONG_FORMAT.sub(lambda found: found[1] + found[2] if found[1] else found[0], token[0])
    if token["number"] and (constant := _LONG_CONSTANT.fullmatch(token[0])):
        return "".join(constant.groups())
    words = (token["type"] or "").split()
    if words.count("long") == 1 and "double" not in words:
        # Columns stay where they are, for the compiler's messages.
        return token[0].replace("long", "    " if "int" in words else "int ")
    return token[0]


def with_prototypes(text: str) -> str:
    """A sketch's functions are declared before the first of them, as the Arduino tools do it."""
    depth, start, head, is_sketch = 0, 0, "", False
    prototypes, place, statement = [], None, 0
    for token in _STRUCTURE.finditer(text):
        head, start = head + text[start : token.start()], token.end()
        if _MARKER.fullmatch(token[0]):
            # What a system's macro expands to lies in the sketch too.
            is_sketch = token[0].rpartition('"')[0].endswith(".ino")
            statement = statement if head.strip() else start
        elif token[0] in ("{", "}", ";"):
            if token[0] == "{" and not depth and is_sketch and _is_function(head):
                prototypes.append(f"{' '.join(head.split())}; ")
                place = statement if place is None else place
            depth += (token[0] == "{") - (token[0] == "}")
            head, statement = "", start
        elif not token[0].startswith("#"):
            head += token[0]
    return text if place is None else text[:place] + "".join(prototypes) + text[place:]


def with_counted_loops(assembly: str) -> str:
    """GCC counts no block that is empty, and so nothing would ever interrupt `while (1);`.

    Such a loop is a jump back over nothing but labels and other jumps. It gets its call here.
    """
    lines, labels = [], set[str]()
    for line in assembly.splitlines():
        operation, operand, *_ = *line.split(), "", ""
        if operation.endswith(":"):
            labels.add(operation[:-1])
        elif operation in _CALLS and operand in labels:
            lines.append(f"\t{_CALLS[operation]}\t__sanitizer_cov_trace_pc")
        elif operation not in (*_CALLS, "nop", "") and not operation.startswith((".", "#", "//")):
            labels.clear()
        lines.append(line)
    return "\n".join([*lines, ""])


def _is_function(head: str) -> bool:
    """Methods, templates and functions with default arguments cannot be declared a second time."""
    return bool(_FUNCTION.fullmatch(head)) and not head.lstrip().startswith(("template", "namespace"))
