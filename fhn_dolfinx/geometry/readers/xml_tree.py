"""XML as a tree, and the paths by which XDMF refers to its parts."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from .scanning import malformed, not_read, truncated


def parsed(text: str) -> Element:
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise malformed(error.position[0]) from error


def selected(root: Element, path: str) -> list[Element]:
    """By an XPointer, or by XPath with names, positions, attributes and `self::`."""
    path = path.strip()
    if numbered := re.fullmatch(r"element\(((?:/\d+)+)\)", path):
        path = re.sub(r"\d+", r"*[\g<0>]", numbered[1])
    path = re.sub(r"^xpointer\((.*)\)$", r"\1", path, flags=re.DOTALL).strip()
    steps = re.findall(r"(//?)([\w*]+)((?:\[[^\]]*\])*)", path)
    if "".join(map("".join, steps)) != path:
        raise not_read(f'the path "{path[:80]}"')
    document = Element("")
    document.append(root)
    found = [document]
    for slashes, name, tests in steps:
        parents = (
            found if slashes == "/" else list({id(x): x for e in found for x in e.iter()}.values())
        )
        found = []
        for parent in parents:
            children = [child for child in parent if name in ("*", child.tag)]
            for test in re.findall(r"\[([^\]]*)\]", tests):
                children = _passing(children, test.strip())
            found += children
    if not found:
        raise truncated(f'the path "{path[:80]}" leads nowhere')
    return found


def _passing(elements: list[Element], test: str) -> list[Element]:
    if test.isdigit():
        return elements[int(test) - 1 : int(test)]
    if attribute := re.fullmatch(r"@(\w+)\s*=\s*['\"](.*)['\"]", test):
        return [element for element in elements if element.get(attribute[1]) == attribute[2]]
    if re.fullmatch(r"self::\w+(\s+or\s+self::\w+)*", test):
        return [element for element in elements if element.tag in re.findall(r"::(\w+)", test)]
    raise not_read(f'the condition "{test[:60]}" in a path')
