"""The house style of figures."""

import itertools

from epijax.report import style


def test_a_title_keeps_a_places_capitals_and_stays_over_its_panel():
    figure, panels = style.panels(4, columns=4)
    title = style.title("Friuli Venezia Giulia: weekly_deceased, log scale")
    for axes in panels:
        axes.set_title(title, loc="left")
    assert b"Friuli Venezia Giulia" in style.as_svg(figure)
    figure.draw_without_rendering()
    boxes = [axes.get_tightbbox(for_layout_only=False) for axes in panels]
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))
    assert panels[0].get_title("left").split() == title.split()
