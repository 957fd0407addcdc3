"""Write the signatures and docstrings into docs/api.md. `make api` runs this.

An entry is the text from a line `<!-- api: NAME -->` to the next `<!-- end -->`. NAME is a public
name, which is imported, so the page does not depend on the module that defines it. A type that is
not exported is reached through annotations, as in `bsde_torch.sensitivities:return:gradient`.
After NAME, `no-members` leaves out a class's members, and `no-init` its constructor.
"""

import functools
import inspect
import itertools
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

import bsde_torch

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
ENTRY = re.compile(r"^(<!-- api: ([^\n]*) -->\n).*?^<!-- end -->$", re.M | re.S)
MARKUP = re.compile(r"\*|\b_|(?<=\])\(")
WIDTH = 88


class Verbatim(griffe.Extension):
    """Stops griffe from parsing the strings in annotations, which would garble some shapes."""

    def on_module_instance(self, *, mod: griffe.Module, **_: Any) -> None:
        mod.set_member("annotations", griffe.Alias("annotations", "__future__.annotations"))


@functools.cache
def package() -> Any:
    root, extensions = Path(bsde_torch.__file__).parents[1], griffe.load_extensions(Verbatim)
    return griffe.load("bsde_torch", search_paths=[root], extensions=extensions)


def source(value: Any) -> Any:
    """The definition as it is written. Unlike a repr, that is the same in every Python."""
    return package().modules_collection[f"{value.__module__}.{value.__qualname__}"]


def find(name: str) -> Any:
    public, *annotations = name.split(":")
    value = functools.reduce(getattr, public.split(".")[1:], bsde_torch)
    for annotation in annotations:
        hint = typing.get_type_hints(value)[annotation]
        value = next(iter(typing.get_args(hint)), hint)  # the X of `X | None`
    return value


def markdown(text: str) -> str:
    """Keeps the signs of formulas from being read as markup, and code as it is."""
    parts = re.split(r"(```.*?```|`[^`]*`|(?<=\n\n)(?: {4}[^\n]*\n?)+)", text, flags=re.S)
    parts[::2] = (MARKUP.sub(r"\\\g<0>", part) for part in parts[::2])
    return "".join(parts).replace("```python", "```py")  # the tests run the blocks marked python


def prose(node: Any) -> Iterator[str]:
    for section in node.docstring.parse("google", warnings=False) if node.docstring else ():
        if isinstance(section, griffe.DocstringSectionText):
            yield markdown(section.value)
        elif isinstance(section, griffe.DocstringSectionAdmonition):
            text = section.value.contents
            yield f"{section.title}:"
            yield f"```text\n{text}\n```" if text.startswith(">>>") else markdown(text)
        else:
            yield f"{section.kind.value.capitalize()}:"
            yield "\n".join(
                f"- `{getattr(item, 'name', item.annotation)}`: "
                + markdown(" ".join(item.description.split()))
                for item in section.value
            )


def signature(name: str, parameters: Any, returns: Any = None) -> str:
    words: list[str] = []
    for one in (one for one in parameters if one.name not in ("self", "cls")):
        stars = {"variadic positional": "*", "variadic keyword": "**"}.get(one.kind.value, "")
        if one.kind.value == "keyword-only" and not any(word[0] == "*" for word in words):
            words.append("*")
        word = stars + one.name + (f": {one.annotation}" if one.annotation else "")
        words.append(word if stars or one.default is None else f"{word} = {one.default}")
    end = f") -> {returns}" if returns else ")"
    line = f"{name}({', '.join(words)}{end}"
    if len(line) > WIDTH:
        line = "\n".join([f"{name}(", *(f"    {word}," for word in words), end])
    return "```py\n" + line.replace("'", '"') + "\n```"


def comment(node: Any) -> str:
    """The `#:` lines above an attribute."""
    above = (line.strip() for line in reversed(node.module.lines[: node.lineno - 1]))
    lines = list(itertools.takewhile(lambda line: line.startswith("#:"), above))
    return " ".join(line[2:].strip() for line in reversed(lines))


def members(node: Any) -> Iterator[str]:
    """The properties, and the other members that are documented or that the class names."""
    public = [one for name, one in node.members.items() if name[0] != "_" and not one.is_alias]
    attributes = []
    for one in (one for one in public if one.is_attribute):
        text = " ".join(one.docstring.value.split()) if one.docstring else comment(one)
        if text or one.labels & {"property", "cached"}:
            typed = f"{one.name}: {one.annotation}" if one.annotation else one.name
            attributes.append(f"- `{typed}`".replace("'", '"') + (text and f": {markdown(text)}"))
    if attributes:
        yield from ("Properties and other attributes:", "\n".join(attributes))
    for one in (one for one in public if one.is_function):
        if one.docstring or (node.docstring and f"`{one.name}" in node.docstring.value):
            yield f"#### `{node.name}.{one.name}`"
            yield signature(one.name, one.parameters, one.returns)
            yield from prose(one)


def entry(name: str, *options: str) -> Iterator[str]:
    value = find(name)
    if inspect.ismodule(value):
        yield markdown(inspect.getdoc(value) or "")
        for one in sorted(set(value.__all__) - set(bsde_torch.__all__), key=str.lower):
            yield from entry(f"{name}.{one}", *options)
        return
    node = source(value)
    yield f"### `{node.name if ':' in name else name}`"
    if node.is_function:
        yield signature(node.name, node.parameters, node.returns)
        yield from prose(node)
        return
    ours = [source(one) for one in value.__mro__ if one.__module__.startswith("bsde_torch.")]
    if "no-init" not in options:
        inits = (one.members["__init__"].parameters for one in ours if "__init__" in one.members)
        yield signature(node.name, next(inits, ()))
    named = find(name.rpartition(".")[0]).__all__ if ":" not in name else ()
    for base in value.__mro__[1:]:
        if base.__name__ in named or issubclass(base, Exception):
            yield f"A subclass of `{base.__name__}`."
            break
    yield from prose(node)
    if "no-members" not in options:
        yield from members(node)


def filled(page: str) -> str:
    for found in ENTRY.finditer(page):
        if found[0].count("<!-- api: ") > 1:
            raise SystemExit(f"The block of {found[2]} lacks its line <!-- end -->.")
    return ENTRY.sub(
        lambda m: "\n\n".join([m[1][:-1], *entry(*m[2].split()), "<!-- end -->"]), page
    )


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8", newline="\n")
