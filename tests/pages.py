"""Reading a report, and names that must stay text in it."""

from html.parser import HTMLParser
from pathlib import Path

NAMES = ["<b>", "$x^2$", "[red]", "=1+1", "$\\oops$", "中国银行", "a\x1b[2Jb"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.texts, self.links = [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_data(self, data):
        self.texts.append(data)

    def handle_starttag(self, tag, attrs):
        self.links += [value for name, value in attrs if name in ("src", "href")]
