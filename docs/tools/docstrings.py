"""A Griffe extension that turns NumPy-style docstrings into Markdown, word for word.

Griffe's own reading changes their meaning. It takes the first of ``{"a", "b"}, optional`` for the
default, and gives all of ``tau_m, psc`` the type of the first.
"""

import re
import textwrap

import griffe

SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.M)
ITEM = re.compile(r"^(\S.*)((?:\n(?: .*)?$)*)", re.M)
NAMED = {"Parameters", "Attributes"}
LISTS = {*NAMED, "Returns", "Raises", "Warns"}


class AsWritten(griffe.Extension):
    def on_attribute_instance(self, *, attr, **_):
        if str(attr.value) == "OMITTED_REST":
            attr.value = "0.0"  # what it is to users

    def on_package(self, *, pkg, **_):
        # Griffe would give dataclasses their signatures only after this.
        griffe.DataclassesExtension().on_package(pkg=pkg)
        results = pkg["results.classes"].classes
        for found in (x for x in walk(pkg) if x.docstring):
            found.docstring.parse("numpy")  # warns of a parameter that the signature lacks
            text = found.docstring.value
            returned = str(found.returns).rpartition(".")[2] if found.is_function else None
            if returned in results and "\nReturns\n" not in text:
                text += f"\n\nReturns\n-------\n{returned}"
            found.docstring = griffe.Docstring(markdown(text), parent=found)


def walk(parent):
    for member in parent.members.values():
        if not member.is_alias:
            yield member
            yield from walk(member)


def markdown(text):
    summary, *sections = SECTION.split(text)
    parts = [linked(summary)]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        parts.append(f"**{title}**")
        if title in LISTS:
            parts += [definition(title, *item) for item in ITEM.findall(body)]
        else:
            parts.append(linked(body))
    return "\n\n".join(parts)


def definition(title, head, description):
    names, _, kind = head.partition(" : ") if title in NAMED else ("", "", head)
    kind = re.sub(r"\b[A-Z]\w+", lambda word: link(word[0], word[0]), kind)
    head = " : ".join(filter(None, [names and f"**`{names}`**", kind]))
    description = linked(textwrap.dedent(description).strip())
    return f"{head}\n:   {textwrap.indent(description, '    ').lstrip()}" if description else head


def linked(text):
    """Link each `Class` and `Class.member`."""
    return re.sub(r"(?<!`)`([A-Z][\w.]*)`(?!`)", lambda code: link(code[1], code[0]), text)


def link(name, shown):
    # An optional link is plain text where the reference lacks the name.
    return f'<autoref identifier="lowrank_lif.{name}" optional>{shown}</autoref>'
