"""QGIS's styles, as XML. Colours are #rrggbb."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, indent, tostring


class Shade(NamedTuple):
    """An entry of a raster's legend: a stop of a ramp, or the class that ends at `value`."""

    value: float
    colour: str
    label: str


class Rule(NamedTuple):
    """An entry of a vector layer's legend, for the features that meet QGIS's expression `where`."""

    label: str
    where: str
    colour: str
    width_mm: float = 0.4


def classed_raster(shades: Sequence[Shade], band: int) -> str:
    """The last class is open, and its value is infinite."""
    shader = _node("colorrampshader", *_items(shades), colorRampType="DISCRETE", classificationMode=2)
    return _raster(shader, band, shades[0].value, shades[-2].value)


def ramped_raster(shades: Sequence[Shade], unit: str, follows_the_view: bool) -> str:
    """The stops are evenly spaced. With `follows_the_view`, QGIS stretches them over whatever it shows."""
    first, *between, last = (shade.colour for shade in shades)
    stops = ":".join(f"{number / (len(shades) - 1)};{colour}" for number, colour in enumerate(between, 1))
    ramp = _node("colorramp", _options(color1=first, color2=last, stops=stops), type="gradient", name="[source]")
    legend = _node("rampLegendSettings", useContinuousLegend=1, orientation=2, suffix=f" {unit}".rstrip())
    shader = _node("colorrampshader", ramp, *_items(shades), legend, colorRampType="INTERPOLATED", classificationMode=1)
    origin = _node("minMaxOrigin", _text("limits", "MinMax"), _text("extent", "UpdatedCanvas"))
    return _raster(shader, 1, shades[0].value, shades[-1].value, *[origin] * follows_the_view)


def polygons(rules: Sequence[Rule], label: str | None = None) -> str:
    """What lies below shows through. `label` is an expression."""
    layers = (
        _layer("SimpleFill", color=f"#80{rule.colour[1:]}", outline_color=rule.colour, outline_width=rule.width_mm)
        for rule in rules
    )
    return _vector(rules, "fill", layers, _labels(label, "#14181d", placement=0) if label else None)


def lines(rules: Sequence[Rule], label: str) -> str:
    layers = (_layer("SimpleLine", line_color=rule.colour, line_width=rule.width_mm) for rule in rules)
    return _vector(rules, "line", layers, _labels(label, rules[0].colour, placement=2, placementFlags=1))


def _items(shades: Sequence[Shade]) -> list[Element]:
    return [_node("item", value=value, color=colour, alpha=255, label=label) for value, colour, label in shades]


def _raster(shader: Element, band: int, low: float, high: float, *more: Element) -> str:
    shader.attrib |= {"minimumValue": str(low), "maximumValue": str(high)}
    limits = {"classificationMin": low, "classificationMax": high}
    renderer = _node(
        "rasterrenderer", *more, _node("rastershader", shader), type="singlebandpseudocolor", band=band, **limits
    )
    return _document(_node("pipe", renderer))


def _vector(rules: Sequence[Rule], kind: str, layers: Iterable[Element], labels: Element | None) -> str:
    entries = (
        _node("rule", key=f"rule{number}", symbol=number, label=rule.label, filter=rule.where)
        for number, rule in enumerate(rules)
    )
    symbols = (_node("symbol", layer, name=number, type=kind) for number, layer in enumerate(layers))
    renderer = _node(
        "renderer-v2", _node("rules", *entries, key="all"), _node("symbols", *symbols), type="RuleRenderer"
    )
    return _document(renderer) if labels is None else _document(renderer, labels, labelsEnabled=1)


def _labels(expression: str, colour: str, **placement: int) -> Element:
    halo = _node("text-buffer", bufferDraw=1, bufferSize=0.5, bufferColor="#ffffff")
    text = _node("text-style", halo, fieldName=expression, isExpression=1, fontSize=9, textColor=colour)
    settings = _node("settings", text, _node("placement", **placement), _node("rendering", drawLabels=1))
    return _node("labeling", settings, type="simple")


def _layer(kind: str, **options: object) -> Element:
    return _node("layer", _options(**options), **{"class": kind})


def _options(**options: object) -> Element:
    items = (_node("Option", name=name, value=value, type="QString") for name, value in options.items())
    return _node("Option", *items, type="Map")


def _document(*parts: Element, **attributes: object) -> str:
    root = _node("qgis", *parts, version="3.28.0", styleCategories="Symbology|Labeling", **attributes)
    indent(root)
    return f"<!DOCTYPE qgis>\n{tostring(root, encoding='unicode')}\n"


def _node(tag: str, /, *children: Element, **attributes: object) -> Element:
    node = Element(tag, {name: str(value) for name, value in attributes.items()})
    node.extend(children)
    return node


def _text(tag: str, text: str) -> Element:
    node = Element(tag)
    node.text = text
    return node
