"""A report, parsed."""

import base64
import io
import re
from html import unescape
from html.parser import HTMLParser

import numpy as np
from PIL import Image


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.source = (folder / "report.html").read_text(encoding="utf-8")
        self.feed(self.source)
        #: Each card's level, by its heading.
        self.cards = {heading: level for level, heading in re.findall(r'"card (\w+)"><b>(.*?)</b>', self.source)}
        self.badge = re.search(r'class="verdict (\w+)">(.*?)<', self.source).group(2, 1)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("href", "src")]

    def handle_data(self, data):
        self.texts.append(data)

    def image(self, index):
        return _pixels(self.links[index])

    def picture(self, title):
        return _pixels(re.search(f'<h3>{title}</h3>.*?href="(.*?)"', self.source)[1])

    def section(self, title):
        return re.search(f"(?s)<h2>{re.escape(title)}</h2>(.*?)</section>", self.source)[1]


def _pixels(link):
    return np.array(Image.open(io.BytesIO(base64.b64decode(link.split(",")[1]))).convert("RGB"))


def plain(markup):
    return unescape(re.sub("<[^>]*>", "", markup))


def rows(markup):
    """The cells of each row of the first table."""
    lines = re.findall("<tr>(.*?)</tr>", markup.partition("</table>")[0])
    return [[plain(cell) for cell in re.findall("<t[dh]>(.*?)</t[dh]>", line)] for line in lines]
