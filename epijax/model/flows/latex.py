"""A flow model's equations in LaTeX. The rates are read from what JAX traces of them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from epijax.model.axes import split_element
from epijax.model.flows.flow import whole
from epijax.model.flows.moves import FlowLayout
from epijax.model.lookup import with_rates
from epijax.model.parameters import Parameter, declarations

_GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "zeta",
    "eta",
    "theta",
    "iota",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "pi",
    "rho",
    "sigma",
    "tau",
    "phi",
    "chi",
    "psi",
    "omega",
    "Gamma",
    "Delta",
    "Theta",
    "Lambda",
    "Pi",
    "Sigma",
    "Phi",
    "Psi",
    "Omega",
]
_RELATION, _SUM, _PRODUCT, _ATOM = range(4)
_INFIX = {
    "add": (" + ", _SUM),
    "dot_general": (r" \cdot ", _PRODUCT),
    "and": (r" \wedge ", _RELATION),
    "or": (r" \vee ", _RELATION),
    **{
        name: (f" {sign} ", _RELATION)
        for name, sign in {"lt": "<", "gt": ">", "le": r"\le", "ge": r"\ge", "eq": "="}.items()
    },
}
_FUNCTIONS = ("exp", "log", "sin", "cos", "tanh", "min", "max")
_UNSEEN = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy")


class _Typeset(NamedTuple):
    text: str
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else rf"\left({self.text}\right)"


def equations(model: Any, layout: FlowLayout) -> str:
    """For a model whose parameters are plain numbers."""
    rates = _rates(model, layout)
    rows = [row for name in layout.compartments for row in _balances(name, layout, rates)]
    for name, flow in layout.flows.items():
        rate, source = rates[name].within(_PRODUCT), flow.source or ""
        people = _symbol(source, *[flow.stages] * (flow.stages > 1))
        rows.append(
            (_symbol(name), _product(flow.stages, rate, people) if source else rates[name].text)
        )
    return " \\\\\n".join(f"{left} &= {right}" for left, right in rows)


def _balances(
    name: str, layout: FlowLayout, rates: Mapping[str, _Typeset]
) -> Iterator[tuple[str, str]]:
    """A compartment's equation, or that of each of its stages."""
    count = layout.stages.get(name, 0)
    for stage in range(1, count + 1) if count else [0]:
        terms = [x for label in layout.flows for x in _terms(name, stage, label, layout, rates)]
        terms.sort(key=lambda term: term.startswith("-"))
        symbol = _symbol(name, *[stage] * bool(stage))
        yield rf"\frac{{d {symbol}}}{{dt}}", " ".join(terms).removeprefix("+ ") or "0"


def _terms(
    name: str, stage: int, label: str, layout: FlowLayout, rates: Mapping[str, _Typeset]
) -> Iterator[str]:
    """What one flow adds to a compartment and takes from it. Without stages, `stage` is 0."""
    flow = layout.flows[label]

    def at(part: str) -> str:
        element = split_element(part)[1]
        return rf"\mathbf{{1}}_{{{_text(element)}}} \, " if element else ""

    def of_stage(number: int) -> str:
        return _product(
            flow.stages, rates[label].within(_PRODUCT), _symbol(flow.source or "", number)
        )

    is_source = whole(flow.source) == name
    if flow.source and is_source:
        last = rf"\mathbf{{1}}_{{{_symbol(flow.along)} < \max}} \, " if flow.along else ""
        yield f"- {at(flow.source)}{last}{of_stage(stage) if stage else _symbol(label)}"
        if flow.stages > 1 and stage > 1:
            yield f"+ {at(flow.source)}{of_stage(stage - 1)}"
    for total, target, share in flow._branches(label):
        keeps_stage = stage and is_source and flow.stages == 1
        if target and whole(target) == name and (stage <= 1 or keeps_stage):
            amount = of_stage(stage) if keeps_stage else _symbol(label)
            if share is not None:
                amount = _product(rates[total].within(_PRODUCT), amount)
            if flow.along:
                amount = rf"\left({amount}\right)_{{{_symbol(flow.along)} - 1}}"
            is_summed = layout.totals[label] != layout.shape_of(label, target)
            yield f"+ {at(target)}" + r"\sum " * is_summed + amount


def _rates(model: Any, layout: FlowLayout) -> dict[str, _Typeset]:
    """By flow, and the shares by their branches' totals."""
    declared = {x: y for x, y in declarations(model).items() if isinstance(y, Parameter)}
    values = {x: getattr(model, x) for x in declared if getattr(model, x) is not None}
    people = {x: jnp.zeros(shape) for x, shape in (layout.compartments | layout.totals).items()}

    def numbers(values: Any, people: Any, t: Any) -> dict[str, Any]:
        flows = with_rates(model, values)._layout(t, people)[0].flows.items()
        shares = {x: y for name, flow in flows for x, _, y in flow._branches(name) if y is not None}
        return {name: flow.rate for name, flow in flows} | shares

    closed, shapes = jax.make_jaxpr(numbers, return_shape=True)(values, people, 0.0)
    names = [*(x.removesuffix("_") for x in sorted(values)), *sorted(people), "t"]
    arguments = [_Typeset(_symbol(name)) for name in names]
    for at, name in enumerate(sorted(people), start=len(values)):
        if name in layout.totals:
            arguments[at] = _Typeset(rf"\int {_symbol(name)} \, dt", _SUM)
    terms = _written(closed, arguments)
    return dict(zip(sorted(shapes), terms, strict=True))


def _written(closed: Any, arguments: Sequence[_Typeset]) -> list[_Typeset]:
    """The results of a traced function, as terms in its arguments."""
    known = dict(zip(closed.jaxpr.invars, arguments, strict=True))
    known |= dict(zip(closed.jaxpr.constvars, map(_number, closed.consts), strict=True))

    def read(operands: Sequence[Any]) -> list[_Typeset]:
        return [_number(x.val) if isinstance(x, Literal) else known[x] for x in operands]

    for step in closed.jaxpr.eqns:
        if inner := step.params.get("jaxpr") or step.params.get("call_jaxpr"):
            results = _written(inner, read(step.invars))
        else:
            results = [_applied(step.primitive.name, read(step.invars), step.params)]
        known |= {x: results[min(at, len(results) - 1)] for at, x in enumerate(step.outvars)}
    return read(closed.jaxpr.outvars)


def _applied(name: str, terms: Sequence[_Typeset], options: Mapping[str, Any]) -> _Typeset:
    first, last = (terms[0], terms[-1]) if terms else (_Typeset(""),) * 2
    listed = ", ".join(term.text for term in terms)
    if name in _UNSEEN or (name == "add" and last.text == "0"):
        return first
    if name == "add" and first.text == "0":
        return last
    if name in _INFIX:
        sign, binding = _INFIX[name]
        own = _ATOM if name == "dot_general" else max(binding, _SUM)
        return _Typeset(sign.join(x.within(own) for x in terms), binding - (name == "dot_general"))
    match name:
        case "mul":
            return _Typeset(_product(first.within(_PRODUCT), last.within(_PRODUCT)), _PRODUCT)
        case "sub":
            return _Typeset(f"{first.within(_SUM)} - {last.within(_PRODUCT)}", _SUM)
        case "neg":
            return _Typeset(f"-{first.within(_PRODUCT)}", _RELATION)
        case "div":
            return _Typeset(rf"\frac{{{first.text}}}{{{last.text}}}")
        case "pow" | "integer_pow":
            return _Typeset(rf"\left({first.text}\right)^{{{options.get('y', last.text)}}}")
        case "sqrt":
            return _Typeset(rf"\sqrt{{{first.text}}}")
        case "reduce_sum":
            return _Typeset(rf"\sum {first.within(_ATOM)}", _SUM) if options["axes"] else first
        case "slice":
            spans = zip(options["start_indices"], options["limit_indices"], strict=True)
            index = ",".join(str(a) if b == a + 1 else f"{a}:{b}" for a, b in spans)
            return _Typeset(f"{first.within(_ATOM)}[{index}]")
        case "select_n":
            cases = rf"{last.text} \text{{ if }} {first.text} \text{{ else }} {terms[1].text}"
            return _Typeset(cases, _RELATION)
    function = rf"\{name}" if name in _FUNCTIONS else rf"\operatorname{{{name.replace('_', '')}}}"
    return _Typeset(rf"{function}\left({listed}\right)")


def _product(*factors: str | int) -> str:
    first, *others = (str(each) for each in factors if each != 1)
    return first + "".join((r" \times " if x[0].isdigit() else r" \, ") + x for x in others)


def _number(value: Any) -> _Typeset:
    """An array that is no parameter has no name, and is known by its shape."""
    if np.ndim(value):
        return _Typeset(r"\mathbf{C}_{" + r" \times ".join(map(str, np.shape(value))) + "}")
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", f"{float(value):.6g}")
    return _Typeset(text, _RELATION if float(value) < 0 else _PRODUCT if "^" in text else _ATOM)


def _symbol(name: str, *indices: Any) -> str:
    """`beta_old` is a Greek letter with a subscript, and `susceptible[old]` a word with one."""
    name, element = split_element(name)
    first, _, rest = name.partition("_")
    if first in _GREEK or len(first) == 1:
        symbol, below = rf"\{first}" if first in _GREEK else first, [rest]
    else:
        symbol, below = _text(name), []
    below = [*map(_text, filter(None, [*below, element])), *map(str, indices)]
    return f"{symbol}_{{{','.join(below)}}}" if below else symbol


def _text(words: str) -> str:
    return r"\text{" + re.sub(r"([#$%&{}])", r"\\\1", re.sub(r"[_\\^~]", " ", words)) + "}"
