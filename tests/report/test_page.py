from dataclasses import replace
from html.parser import HTMLParser

from torchnlk.report.page import render


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_leads_with_the_verdict(fitted):
    html = render({"a": replace(fitted(grid=(20, 16), sign=-1), warnings=("Mind the gap.",))})
    page = Page(html)
    assert page.tags.count("img") == 5
    assert all(link.startswith("data:") for link in page.links)
    assert "url(" not in html and "script" not in page.tags
    top = html.partition("<img")[0]
    assert all(word in top for word in ("Explained", "Identified", "Unstable", "Mind the gap."))


def test_unlike_kernels_are_compared_and_names_stay_text(fitted):
    name = "<script>$a_{{7*7}}&amp;"
    named = replace(fitted(selector="lcurve"), source=name + "\udcff", warnings=(name,))
    html = render({name: named, "pair": replace(fitted(channels=(2, 1)), preview=None)})
    page = Page(html.encode().decode())
    assert "script" not in page.tags
    assert f"Warning on {name}. {name}" in page.text
    assert "The L-curve" in page.text and "Not applicable" in page.text
