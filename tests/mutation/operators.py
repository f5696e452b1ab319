"""Faults that NumPy code is prone to, which mutmut does not make by itself."""

from collections.abc import Iterator

import libcst as cst
from mutmut.mutation.mutators import mutation_operators

# These put None or a garbled name in a value's place. That crashes any test, and says nothing of it.
DISABLED = ["assignment", "argument.removal", "string"]

_PAIRS = [
    ("low", "high"),
    ("lift_low", "lift_high"),
    ("min", "max"),
    ("minimum", "maximum"),
    ("fmin", "fmax"),
    ("argmin", "argmax"),
    ("any", "all"),
    ("starts", "lasts"),
    ("control", "variant"),
    ("now", "adjusted"),
    ("n0", "n1"),
    ("var0", "var1"),
    ("mean0", "mean1"),
]
_OPPOSITES = dict(_PAIRS) | {second: first for first, second in _PAIRS}
_OTHER_WORDS = {
    "better": "worse",
    "worse": "better",
    "safe": "undecided",
    "negligible": "undecided",
    "undecided": "safe",
    "check_split": "check_drift",
    "check_drift": "check_split",
    "goal": "guardrail",
    "guardrail": "monitor",
    "monitor": "guardrail",
    "ci_low": "ci_high",
    "ci_high": "ci_low",
    "look_ci_low": "look_ci_high",
    "look_ci_high": "look_ci_low",
    "n_control": "n_variant",
    "n_variant": "n_control",
}


def other_word(node: cst.SimpleString) -> Iterator[cst.CSTNode]:
    """Takes one decision, role or column for another."""
    if other := _OTHER_WORDS.get(node.evaluated_value):
        yield node.with_changes(value=f'"{other}"')


def opposite_attribute(node: cst.Attribute) -> Iterator[cst.CSTNode]:
    """Takes `x.high` for `x.low`, `np.fmax` for `np.fmin`, and so on."""
    if opposite := _OPPOSITES.get(node.attr.value):
        yield node.with_changes(attr=cst.Name(opposite))


def opposite_argument(node: cst.Arg) -> Iterator[cst.CSTNode]:
    """Passes `variant` for `control`, `adjusted` for `now`, and so on."""
    if isinstance(node.value, cst.Name) and (opposite := _OPPOSITES.get(node.value.value)):
        yield node.with_changes(value=cst.Name(opposite))


def one_condition(node: cst.BinaryOperation) -> Iterator[cst.CSTNode]:
    """Keeps only one side of `a & b` or `a | b`."""
    if isinstance(node.operator, cst.BitAnd | cst.BitOr):
        for side in (node.left, node.right):
            yield side.with_changes(lpar=[*node.lpar, *side.lpar], rpar=[*side.rpar, *node.rpar])


def default_setting(node: cst.Call) -> Iterator[cst.CSTNode]:
    """Leaves out a last argument that is a keyword or the prior, so that its default applies."""
    if len(node.args) > 1:
        last = node.args[-1]
        if last.keyword or "scales" in cst.Module([]).code_for_node(last):
            yield node.with_changes(args=node.args[:-1])


def register() -> None:
    mutation_operators.extend(
        [
            (cst.Attribute, "opposite", opposite_attribute),
            (cst.SimpleString, "opposite", other_word),
            (cst.Arg, "opposite", opposite_argument),
            (cst.BinaryOperation, "condition", one_condition),
            (cst.Call, "default", default_setting),
        ]
    )
