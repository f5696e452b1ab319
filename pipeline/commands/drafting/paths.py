"""What tells files apart in their paths: the names at each level, and the globs that match them."""

import os
import re
from typing import NamedTuple

from ...storage.globs import ends_like

_MOST_ARMS = 20
_ARM_WORDS = {"arm", "variant", "variation", "group", "bucket"}
_EXPERIMENT_WORDS = {"exp", "experiment"}
_MONTH = r"(?i:(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(r?uary|ch|il|e|y|ust|t?ember|ober)?)"


class Naming(NamedTuple):
    """What one level of the files' paths calls each of them.

    Attributes:
        level: 0 for the file's own name, 1 for its folder, and so on.
        says_arm: Whether every name at that level has a word such as "variant".
    """

    level: int
    names: dict[str, str]
    says_arm: bool


def namings(files: list[str]) -> list[Naming]:
    """Each way in which a level divides the files among a few names that are no dates, the nearest first."""
    parts = [[stem(file), *_parts(file)[-2::-1]] for file in files]
    found = []
    for level in range(min(map(len, parts))):
        words = [re.findall(r"[^\W_]+", own[level]) for own in parts]
        shared = set.intersection(*map(set, words))
        says_arm = any(word.lower() in _ARM_WORDS for word in shared)
        names = _names([[word for word in own if word not in shared] for own in words])
        is_numbered = any(word.lower() in _ARM_WORDS | _EXPERIMENT_WORDS for word in shared)
        dated = not is_numbered and any(re.fullmatch(rf"[\d_]+|{_MONTH}", name) for name in names)
        if all(names) and not dated and 2 <= len(set(names)) <= _MOST_ARMS:
            found.append(Naming(level, dict(zip(files, names, strict=True)), says_arm))
    return found


def _names(words: list[list[str]]) -> list[str]:
    """Each list of words as a name, without the numbers that only count days or parts."""
    bare = ["_".join(word for word in own if not word.isdigit()) for own in words]
    whole = ["_".join(own) for own in words]
    # Beside a plain "control", the numbers of "variant_1" and "variant_2" tell arms apart.
    numbers_arms = set(bare) & set(whole) and not any(re.search(r"\d{3}", name) for name in whole)
    return whole if numbers_arms or len(set(bare)) == 1 else bare


def globs(files: list[str], others: list[str], levels: tuple[int, ...] = ()) -> list[str]:
    """The widest globs that match `files`, and so their unsampled siblings, but none of the `others`.

    The folders at `levels` are spelt out, since they give these files their arm or experiment.
    """
    if not files:
        return []
    escaped = [[re.sub(r"([*?\[])", r"[\1]", part) for part in _parts(file)] for file in files]
    unnumbered = [re.sub(r"\d[\d_-]*", "*", parts[-1]) for parts in escaped]
    choices = [
        ["*"],
        unnumbered,
        ["/".join([*parts[-2:-1], "*"]) for parts in escaped],
        [parts[-1] for parts in escaped],
    ]
    if depth := max(levels, default=0):
        folders = [
            "".join(f"{parts[-1 - level]}/" if level in levels else "*/" for level in range(depth, 0, -1))
            for parts in escaped
        ]
        endings = (["*"] * len(files), unnumbered, choices[-1])
        choices = [[folder + name for folder, name in zip(folders, names, strict=True)] for names in endings]
    fitting = (some for some in choices if not any(ends_like(file, one) for one in some for file in others))
    return list(dict.fromkeys(next(fitting, map("/".join, escaped))))


def stem(file: str) -> str:
    """A file's name without its endings."""
    return _parts(file)[-1].partition(".")[0]


def _parts(file: str) -> list[str]:
    return file.replace(os.sep, "/").split("/")
