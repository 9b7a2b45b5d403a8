"""A model's flow diagram, as an SVG that needs no other file, script or font."""

from collections import Counter, defaultdict
from html import escape
from typing import TYPE_CHECKING

from jaxepi._model.flows import Infection
from jaxepi._model.infected import infected_part

if TYPE_CHECKING:
    from jaxepi._model.model import Model

_INK, _MUTED, _BLUE, _ORANGE = "#1c2530", "#66707c", "#0072B2", "#D55E00"
# Half a box's height, the width of a letter in a label, and the height of one lane of arrows.
_HALF, _LETTER, _LANE = 20, 6.4, 24


class _Canvas:
    """Boxes lie in one row. Arrows that skip a box run in lanes: forward ones above, backward ones below."""

    def __init__(self) -> None:
        self.shapes: list[str] = []
        self.labels: list[str] = []
        self.top, self.bottom = -_HALF, _HALF

    def text(self, x: float, y: float, words: str, style: str = 'font-size="11"') -> None:
        place = f'x="{x:.1f}" y="{y:.1f}" {style}'
        self.labels.append(f'<text {place} fill="#fff" stroke="#fff" stroke-width="3">{escape(words)}</text>')
        self.labels.append(f"<text {place}>{escape(words)}</text>")
        self.top, self.bottom = min(self.top, int(y) - 12), max(self.bottom, int(y) + 4)

    def arrow(self, points: list[tuple[float, float]], colour: str, dashed: bool) -> None:
        (x0, y0), (x1, y1) = points[-2:]
        dx, dy = (x1 > x0) - (x1 < x0), (y1 > y0) - (y1 < y0)
        base = x1 - 8 * dx, y1 - 8 * dy
        head = [(x1, y1), (base[0] + 4 * dy, base[1] + 4 * dx), (base[0] - 4 * dy, base[1] - 4 * dx)]
        dashes = ' stroke-dasharray="4 3"' if dashed else ""
        stroke = f'fill="none" stroke="{colour}" stroke-width="1.5" stroke-linejoin="round"{dashes}'
        self.shapes.append(f'<polyline points="{_points([*points[:-1], base])}" {stroke}/>')
        self.shapes.append(f'<polygon points="{_points(head)}" fill="{colour}"/>')
        self.bottom = max(self.bottom, *(int(y) for _, y in points))


def _points(points: list[tuple[float, float]]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def _arrows(model: "Model", whole: dict[str, str]) -> dict[tuple[str | None, str | None], list[str]]:
    """The flows between each two boxes. A split compartment is one box, and movement shows in the table."""
    arrows = defaultdict(list)
    for name, flow in model.flows.items():
        ends = tuple(whole.get(end, end) if end else None for end in (flow.source, flow.target))
        if ends[0] != ends[1]:
            arrows[ends[0], ends[1]].append(name)
    return arrows


def diagram(model: "Model") -> str:
    whole = {member: group for group, members in model._groups.items() for member in members}
    stages = Counter(whole.get(name, name) for name in model.compartments)
    order, arrows = {name: place for place, name in enumerate(stages)}, _arrows(model, whole)
    labels = {
        ends: ", ".join(dict.fromkeys(whole.get(n, n) for n in names)) for ends, names in arrows.items()
    }
    # Every arrow that is not straight has a port of its own on the top (-1) or bottom (1) of its boxes.
    sides, ports = {}, defaultdict(list)
    for source, target in arrows:
        if source and target and order[target] == order[source] + 1:
            continue
        side = sides[source, target] = -1 if target and (not source or order[target] > order[source]) else 1
        for here, there in ((source, target), (target, source)):
            if here:
                away = order[there] - order[here] if there else 0
                ports[here, side].append(((away > 0) - (away < 0), -away, (source or "", target or "")))
    centres, halves, right = {}, {}, 0.0
    for name, before in zip(order, [None, *order], strict=False):
        outer = [len(labels.get(ends, "")) * _LETTER / 2 - 16 for ends in ((None, name), (name, None))]
        halves[name] = max(26, 5 * len(name) + 12, *(7 * len(ports[name, s]) + 7 for s in (-1, 1)), *outer)
        gap = max(44, len(labels.get((before, name), "")) * _LETTER + 20) if before else 24
        centres[name] = right + gap + halves[name]
        right = centres[name] + halves[name]

    def port(name: str, ends: tuple[str | None, str | None]) -> float:
        row = [entry[2] for entry in sorted(ports[name, sides[ends]])]
        return centres[name] + 14 * (row.index((ends[0] or "", ends[1] or "")) - (len(row) - 1) / 2)

    canvas = _Canvas()
    lanes: dict[int, list[tuple[float, float, int]]] = {-1: [], 1: []}
    for ends in sorted(
        arrows, key=lambda ends: abs(order[ends[0]] - order[ends[1]]) if ends[0] and ends[1] else 0
    ):
        (source, target), label, flows = ends, labels[ends], [model.flows[name] for name in arrows[ends]]
        colour = _ORANGE if any(isinstance(flow, Infection) for flow in flows) else _MUTED
        if ends not in sides:
            assert source and target
            first, last = centres[source] + halves[source], centres[target] - halves[target]
            points = [(first, 0.0), (last, 0.0)]
            canvas.text((first + last) / 2, -7, label)
        else:
            side, xs = sides[ends], [port(name, ends) for name in ends if name]
            middle, half = sum(xs) / len(xs), max(abs(xs[0] - xs[-1]), len(label) * _LETTER) / 2
            low, high = middle - half, middle + half
            level = 1 + max((lane for a, b, lane in lanes[side] if a < high and low < b), default=0)
            lanes[side].append((low, high, level))
            edge, reach = float(side * _HALF), float(side * (_HALF + level * _LANE))
            points = (
                [(xs[0], edge)] * bool(source) + [(x, reach) for x in xs] + [(xs[-1], edge)] * bool(target)
            )
            canvas.text(middle, reach + (13 if side > 0 else -5), label)
        canvas.arrow(points, colour, dashed=all(name in model._pulses for name in arrows[ends]))
    infectious = {whole.get(name, name) for name in infected_part(model).infectious}
    for name, count in stages.items():
        colour, fill = (_ORANGE, "#fbeee5") if name in infectious else (_BLUE, "#e5f1f7")
        box = f'x="{centres[name] - halves[name]:.1f}" y="{-_HALF}" width="{2 * halves[name]:.1f}"'
        canvas.shapes.append(f'<rect {box} height="{2 * _HALF}" rx="6" fill="{fill}" stroke="{colour}"/>')
        canvas.labels.append(
            f'<text x="{centres[name]:.1f}" y="{5 if count == 1 else 0}" font-size="15" font-weight="bold">'
            f"{escape(name)}</text>"
        )
        if count > 1:
            canvas.labels.append(f'<text x="{centres[name]:.1f}" y="13" font-size="10">{count} stages</text>')
    width, top, height = int(right) + 24, canvas.top - 8, canvas.bottom - canvas.top + 16
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" viewBox="0 {top} {width} {height}" '
        f'width="{width}" style="max-width:100%;height:auto" '
        f'font-family="sans-serif" text-anchor="middle" fill="{_INK}">'
        f"<title>Flows of {escape(model.name)}</title>"
        f'<rect y="{top}" width="{width}" height="{height}" fill="#fff"/>'
        f"{''.join(canvas.shapes)}{''.join(canvas.labels)}</svg>"
    )
