"""`eegtl inspect --html`: the findings with pictures, as one file."""

from pathlib import Path

from eegtl.atomic import write_whole
from eegtl.inspection import effects, loud, quality
from eegtl.inspection.survey import survey
from eegtl.inspection.text import Inspection
from eegtl.report import drawing
from eegtl.report.page import render


def write_page(inspection: Inspection, path: Path) -> None:
    """Write the page. The recordings are read again, one subject at a time."""
    sessions, found = [], []
    for own, unfiltered in survey(inspection.dataset, inspection.settings):
        sessions += own
        found.append(effects.effect_of([session.trials for session in own], unfiltered))
    with drawing.style():
        plots = {
            "The effect": effects.pictures(found),
            "The recordings": [
                *quality.pictures(sessions),
                *loud.pictures(inspection.dataset, inspection.settings.reject),
            ],
        }
        sections = {
            title: [(plot, drawing.to_svg(plot.figure, salt=plot.name)) for plot in section]
            for title, section in plots.items()
        }
    page = render("eegtl.inspection", "inspection.html", inspection=inspection, sections=sections)
    write_whole(path, page)
