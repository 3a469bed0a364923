"""The frame of every report: one HTML page that needs no network, whatever the kind of search."""

import base64
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jinja2

from estlimits.config import to_toml
from estlimits.doubt_codes import CODES
from estlimits.doubts import Doubt
from estlimits.reporting.detail_tables import DetailTable
from estlimits.reporting.typesetting import Typesetter


class PageFigure(NamedTuple):
    """A figure in a page. Its `name` is its id there."""

    name: str
    caption: str
    png: bytes


@dataclass(frozen=True, kw_only=True)
class Section:
    """One section of a page, shown in the order of these fields.

    `key` is its id in the page, and the `tables` are under theirs. Empty paragraphs and tables are
    left out. So is a section with nothing left, unless it `has_own_markup` in the page's template.
    """

    key: str
    title: str
    paragraphs: Sequence[str] = ()
    has_own_markup: bool = False
    tables: Mapping[str, DetailTable] = field(default_factory=dict)
    figures: Sequence[PageFigure] = ()

    @property
    def is_empty(self) -> bool:
        has_rows = any(table.rows for table in self.tables.values())
        return not (any(self.paragraphs) or self.has_own_markup or has_rows or self.figures)


@dataclass(frozen=True, kw_only=True)
class Page:
    """What a report says, in plain text and from top to bottom.

    `marks` are words beside the title, such as "simulated". `alarms` say what nobody may miss, and
    the `headline` gives the numbers to quote. The `doubts` bear on those or on the `verdict`, and
    come first; the `other_doubts` follow the sections. `accepted` holds the codes that the config
    accepts. `read` has a line for each input. The `users_names` are never typeset.
    """

    title: str
    marks: Sequence[str] = ()
    verdict: str = ""
    alarms: Sequence[str] = ()
    headline: Sequence[str] = ()
    doubts: Sequence[Doubt] = ()
    sections: Sequence[Section]
    other_doubts: Sequence[Doubt] = ()
    accepted: Collection[str] = ()
    read: Sequence[str] = ()
    read_tables: Mapping[str, DetailTable] = field(default_factory=dict)
    provenance: Mapping[str, Any]
    users_names: Sequence[str] = ()


def page_html(page: Page, template: str = "page.html.jinja", **values: object) -> str:
    """Write a page as HTML, with all its text escaped.

    Another `template` extends this one and fills its block `own_markup`, from the `values`.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("estlimits.reporting", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["typeset"] = Typesetter(page.users_names)
    environment.filters["png"] = _data_address
    environment.globals["codes"] = CODES
    return environment.get_template(template).render(
        page=page,
        sections=[section for section in page.sections if not section.is_empty],
        unaccepted=[doubt for doubt in page.doubts if doubt.code not in page.accepted],
        config=to_toml(page.provenance.get("config", {})),
        **values,
    )


def _data_address(png: bytes) -> str:
    """Write an image as an address that holds it, so that the page needs no other file."""
    return "data:image/png;base64," + base64.b64encode(png).decode()
