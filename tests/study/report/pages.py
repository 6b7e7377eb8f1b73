"""Making pages as a user does, and reading them back."""

from html.parser import HTMLParser

import numpy as np

import pyrossm
from tests.study.helpers import LEVEL, walks, write_rows

NAMES = [
    "<b>",
    "$x_",
    "=1+1",
    "東京 Москва",
    "</style><script>alert(1)</script>",
    '"&amp;{{ 7*7 }}',
]
_VOID = {"meta", "link", "img"}


class Node:
    def __init__(self, tag, attributes):
        self.tag, self.attributes, self.children = tag, dict(attributes), []

    def all(self, tag=None, style=None):
        found = []
        for child in (child for child in self.children if isinstance(child, Node)):
            styles = (child.attributes.get("class") or "").split()
            found += [child] * (tag in (None, child.tag) and style in (None, *styles))
            found += child.all(tag, style)
        return found

    def __getitem__(self, identifier):
        (node,) = (node for node in self.all() if node.attributes.get("id") == identifier)
        return node

    @property
    def text(self):
        return "".join(x if isinstance(x, str) else x.text for x in self.children)

    def records(self, table=0):
        head, *rows = self.all("table")[table].all("tr")
        keys = [cell.text for cell in head.all("th")]
        return [dict(zip(keys, (x.text for x in row.all("td")), strict=True)) for row in rows]


class Page(Node):
    """A parsed page. Parsing fails if a tag is not closed in its turn."""

    def __init__(self, html):
        super().__init__("", ())
        self.html, stack = html, [self]

        class Parser(HTMLParser):
            def handle_starttag(self, tag, attributes):
                stack[-1].children.append(node := Node(tag, attributes))
                stack.extend([node] * (tag not in _VOID))

            def handle_endtag(self, tag):
                assert stack.pop().tag == tag

            def handle_data(self, data):
                stack[-1].children.append(data)

        Parser().feed(html)
        assert stack == [self]


def report(config, folder):
    """The result of a run or of a sweep, and its page."""
    result = pyrossm.run(config, folder / "out", quiet=True)
    assert not result.get("incomplete")
    return result, Page((folder / "out" / "report.html").read_text("utf-8"))


def wide(folder, names, steps=40, **model):
    rows = zip(range(steps), *walks(0, len(names), steps), strict=True)
    path = write_rows(folder / "wide.csv", ["t", *names], rows)
    return {"data": {"path": path, "time": "t"}, "model": model, "fit": {"starts": 1}}


def panel(folder, names, steps=30, constant=()):
    y = walks(1, len(names), steps)
    y[np.isin(names, constant)] = 3
    rows = ((name, t, own[t]) for name, own in zip(names, y, strict=True) for t in range(steps))
    path = write_rows(folder / "panel.csv", ["g", "t", "y"], rows)
    return {"data": {"path": path, "time": "t", "group": "g"}, "model": LEVEL}


def assert_self_contained(page):
    assert not {"script", "b", "iframe", "object"} & {node.tag for node in page.all()}
    for node in page.all():
        assert not any(key.startswith("on") for key in node.attributes)
        for key in {"src", "href"} & set(node.attributes):
            assert node.attributes[key].startswith(("data:", "#", "./"))
    (style,) = page.all("style")
    assert "url(" not in style.text
    assert "@import" not in style.text
