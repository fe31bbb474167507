"""Writes python.md from the docstrings of the public names: python docs/write_python_page.py"""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("python.md")
HEAD = """# The Python interface

Made from the docstrings by `docs/write_python_page.py`. [The reference](reference.md#python) shows
how the parts fit together. `**options` are a command's flags, with `_` for `-`."""


def signature(thing: Any) -> str:
    """Without the types, whose spelling differs between versions of Python."""
    found = inspect.signature(thing)
    kept = [
        each.replace(annotation=each.empty)
        for each in found.parameters.values()
        if each.name != "self"
    ]
    return str(found.replace(parameters=kept, return_annotation=found.empty))


def paragraphs(thing: Any) -> Iterator[str]:
    for part in inspect.cleandoc(thing.__doc__ or "").split("\n\n"):
        heading, _, entries = part.partition("\n")
        if part.startswith(">>>"):
            yield f"```pycon\n{part}\n```"
        elif re.fullmatch(r"[A-Z]\w+:", heading):
            items = (" ".join(each.split()) for each in re.split(r"\n {4}(?=\S)", entries))
            yield "\n".join(re.sub(r"^([\w, ]+):", r"- `\1`:", item) for item in items)
        elif part.startswith(" "):
            yield f"```text\n{inspect.cleandoc(part)}\n```"
        elif part:
            yield re.sub(r"`[^`]*`|(\*)", lambda m: r"\*" if m[1] else m[0], part)


def members(kind: type) -> Iterator[str]:
    """Those with a docstring, each with its first paragraph."""
    for name, member in vars(kind).items():
        is_attribute = isinstance(member, property) or inspect.ismethoddescriptor(member)
        if name[0] != "_" and (is_attribute or inspect.isfunction(member)) and member.__doc__:
            call = signature(member) if inspect.isfunction(member) else ""
            yield f"- `{name}{call}`: {' '.join(next(paragraphs(member)).split())}"


def sections() -> Iterator[str]:
    yield HEAD
    seen = set()
    for package in map(import_module, ("qbias", "qsym", "qnum")):
        yield f"## {package.__name__}"
        yield from paragraphs(package)
        things = {name: getattr(package, name) for name in package.__all__}
        for name, thing in sorted(things.items(), key=lambda pair: inspect.isclass(pair[1])):
            if thing in seen or not (inspect.isclass(thing) or inspect.isfunction(thing)):
                continue
            seen.add(thing)
            yield f"### {package.__name__}.{name}"
            if inspect.isfunction(thing):
                yield f"`{name}{signature(inspect.unwrap(thing))}`"
            yield from paragraphs(thing)
            if inspect.isclass(thing) and (listed := "\n".join(members(thing))):
                yield listed


def page() -> str:
    return "\n\n".join(sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
