"""Abaqus's sets. Each part, each instance and the assembly has its own names for them."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_riesz.io.meshes.formats.abaqus_cards import Card
from dolfinx_riesz.io.meshes.formats.cursor import to_numbers
from dolfinx_riesz.io.meshes.raw import decode_name

_SHORT_RANGE = 10**5

type Members = list[tuple[str, np.ndarray]]  # parts, with numbers of their nodes or elements


class Sets:
    """The sets of all scopes. A kind is "NSET" or "ELSET", and names match in any case."""

    def __init__(self, cards: list[Card]) -> None:
        self._cards = cards
        self._scopes: dict[str, dict[tuple[str, str], tuple[str, Members]]] = defaultdict(dict)

    def extend(self, scope: str, kind: str, name: str | None, part: str, new: np.ndarray) -> None:
        """Add nodes or elements of a part to a set, if one is named."""
        if name:
            self._scopes[scope].setdefault((kind, name.lower()), (name, []))[1].append((part, new))

    def copy(self, part: str, instance: str) -> None:
        """Give an instance the sets of its part."""
        self._scopes[instance] = {
            key: (name, [(instance, numbers) for _, numbers in members])
            for key, (name, members) in self._scopes[part].items()
        }

    def named(self, scope: str, owner: str, kind: str, word: str) -> Members:
        """What a word in a set's data means: a set, `instance.set` or `instance.number`."""
        instance, _, rest = word.lower().partition(".")
        for place, name in ((owner, word.lower()), (scope, word.lower()), (instance, rest)):
            if found := self._scopes.get(place, {}).get((kind, name)):
                return list(found[1])
        if instance in self._scopes and rest.isdecimal():
            return [(instance, np.array([int(rest)]))]
        raise ValueError(f"a set names the unknown {word[:40]!r}")

    def define(self, scope: str, owner: str, card: Card) -> None:
        """Add the data of an *NSET or *ELSET card, whose numbers are those of `owner`."""
        kind, name = card.keyword, card.option(card.keyword)
        members: Members = []
        if any(option.startswith("GEN") for option in card.options):
            for row in card.rows:
                first, last, step = to_numbers([*filter(None, row), b"1", b"1"][:3], whole=True)
                if step < 1:
                    raise ValueError(f"the set {name!r} runs from {first} to {last} by {step}")
                members.append((owner, self._range(first, max(first, last), step)))
        else:
            words = [word for row in card.rows for word in row if word]
            members.append((owner, to_numbers([w for w in words if w.isdigit()], whole=True)))
            for word in dict.fromkeys(word for word in words if not word.isdigit()):
                members += self.named(scope, owner, kind, decode_name(word))
        for part, numbers in _by_part(members).items():
            self.extend(scope, kind, name, part, numbers)

    def labelled(
        self, scopes: dict[str, str], aliases: dict[str, list[int]]
    ) -> Iterator[tuple[str, str, int, dict[str, np.ndarray]]]:
        """The kind, name, tag and members of each set in the scopes, given with their names.

        Sets that share a name are called `scope.name`. Other ways to name a set go to `aliases`.
        """
        place = {scope: i for i, scope in enumerate(scopes)}

        def order(entry: tuple[str, tuple[str, str], str, Members]) -> tuple[str, int, bool]:
            """Element sets and then node sets, part by part, with the assembly's last."""
            scope, (kind, _), _, members = entry
            parts = [place[part] for part, numbers in members if len(numbers)]
            return kind, min(parts, default=place[scope]), scope == ""

        found = [(s, key, *entry) for s in scopes for key, entry in self._scopes[s].items()]
        found.sort(key=order)
        uses = Counter(key for _, key, _, _ in found)
        tags, spare = {key: tag for tag, key in enumerate(uses, 1)}, len(uses)
        for scope, key, name, members in found:
            if (tag := tags.pop(key, None)) is None:
                tag = spare = spare + 1
            full = f"{scopes[scope]}.{name}"
            label, other = (full, name) if uses[key] > 1 else (name, full)
            aliases.setdefault(other, []).append(tag)
            yield key[0], label, tag, _by_part(members)

    def _range(self, first: int, last: int, step: int) -> np.ndarray:
        """A long range often stands for "all", so it gives only the numbers that are in use."""
        if last - first < step * _SHORT_RANGE:
            return np.arange(first, last + 1, step)
        used = self._used
        return used[(first <= used) & (used <= last) & ((used - first) % step == 0)]

    @cached_property
    def _used(self) -> np.ndarray:
        rows = (row for c in self._cards if c.keyword in ("NODE", "ELEMENT") for row in c.rows)
        return np.unique(to_numbers([row[0] for row in rows if row[0]], whole=True))


def _by_part(members: Members) -> dict[str, np.ndarray]:
    parts = defaultdict(list)
    for part, numbers in members:
        parts[part].append(numbers)
    return {part: np.unique(np.concatenate(numbers)) for part, numbers in parts.items()}
