"""A few numbers that tell whether two results are of the same data.

They are stored with results, as plain dicts. So the hash must never change.
"""

from collections.abc import Hashable
from typing import Any, TypedDict

import numpy as np

_CURE = (
    "Give both models the same table and groups, and drop any row that is missing for "
    "either. Transform a column inside log_likelihood, with the Jacobian if it is the "
    "response, and give different covariates different names."
)


class Digest(TypedDict):
    """Neither part depends on the order of the rows.

    Attributes:
        sizes: A hash of the groups' sizes.
        columns: For each array that a model read, a hash for each number in a row.
    """

    sizes: int
    columns: dict[Hashable, list[int]]


class FoldDigests(TypedDict):
    """Folds can be known by their labels, and single rows also by their places.

    Attributes:
        places: The folds' rows, if their labels are an index; and else None.
    """

    by_label: Digest
    by_place: Digest
    places: np.ndarray | None


def digest_of(
    columns: dict[Hashable, np.ndarray], members: np.ndarray, tags: Any = 0
) -> Digest:
    """`members` has each row's group, or -1. Groups with one tag can trade places."""
    is_used = members >= 0
    members, salts = members[is_used], _mixed(np.array(tags, np.uint64, ndmin=1))

    def total(values: np.ndarray) -> int:
        # The same numbers may come as integers, float32 or float64.
        with np.errstate(over="ignore"):
            floats = np.where(values == values, values.real, np.nan).astype(np.float32)
        words = (floats + np.float32(0)).view(np.uint32).astype(np.uint64)
        sums = np.zeros(members.max() + 1, np.uint64)
        np.add.at(sums, members, _mixed(words))
        return int(_mixed(sums + salts).sum())

    return Digest(
        sizes=total(np.zeros(len(members))),
        columns={
            name: [*map(total, column[is_used].reshape(len(members), -1).T)]
            for name, column in columns.items()
        },
    )


def fold_digests(
    columns: dict[Hashable, np.ndarray],
    members: np.ndarray,
    labels: np.ndarray,
    places: np.ndarray | None,
) -> FoldDigests:
    by_label = digest_of(columns, members, ranks := np.argsort(_order(labels)))
    in_order = np.arange(len(labels))
    is_same = np.array_equal(ranks, in_order)
    by_place = by_label if is_same else digest_of(columns, members, in_order)
    return FoldDigests(by_label=by_label, by_place=by_place, places=places)


def check_same_data(first: Digest | None, second: Digest | None) -> tuple[str, ...]:
    """Raise if they are of different data, and return any doubts."""
    if first is None or second is None:
        return ()
    if first["sizes"] != second["sizes"]:
        raise ValueError(
            f"The two have different rows or weights in their groups. {_CURE}"
        )
    ours, theirs = first["columns"], second["columns"]
    all_ours, all_theirs = (set().union(*x.values()) for x in (ours, theirs))
    differing = [name for name in ours if theirs.get(name, ours[name]) != ours[name]]
    doubts = []
    for name in differing:
        # In a tuple or a design matrix, one place may well hold different covariates.
        if not isinstance(name, tuple) and len(ours[name]) == len(theirs[name]) == 1:
            raise ValueError(
                f"The column {name!r} differs between the two: in its values, their "
                f"order or their groups. {_CURE}"
            )
        if all_theirs.isdisjoint(ours[name]) and all_ours.isdisjoint(theirs[name]):
            title = name[0] if isinstance(name, tuple) else repr(name)
            doubts.append(
                f"The two have different values in {title}. If that is the response, "
                "they cannot be compared."
            )
    if all_ours and all_theirs and all_ours.isdisjoint(all_theirs):
        raise ValueError(
            "The two read no column with the same values in the same order, so they "
            f"are not of the same data. {_CURE}"
        )
    return tuple(doubts)


def pair_folds(
    labels: np.ndarray,
    digests: FoldDigests | None,
    other_labels: np.ndarray,
    others: FoldDigests | None,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The place of each fold among the other's, and any doubts about the pair."""

    def numbers(labels: np.ndarray, digests: FoldDigests | None) -> np.ndarray:
        return (
            labels
            if digests is None or digests["places"] is None
            else digests["places"]
        )

    is_alike = np.array_equal(numbers(labels, digests), numbers(other_labels, others))
    ours, theirs = _order(labels), _order(other_labels)
    if digests and others and np.array_equal(labels[ours], other_labels[theirs]):
        try:
            doubts = check_same_data(digests["by_label"], others["by_label"])
            return theirs[np.argsort(ours)], doubts
        except ValueError:  # one table may have kept its order, but lost its index
            if not is_alike:
                raise
    if not is_alike:
        raise ValueError(
            f"The two have different folds: {len(labels):,} and {len(other_labels):,} "
            f"of them. {_CURE}"
        )
    by_place = (x["by_place"] if x else None for x in (digests, others))
    return np.arange(len(labels)), check_same_data(*by_place)


def _order(labels: np.ndarray) -> np.ndarray:
    try:
        return np.argsort(labels, kind="stable")
    except TypeError:  # an index may mix types
        return np.argsort([*map(repr, labels)], kind="stable")


def _mixed(words: np.ndarray) -> np.ndarray:
    """Each bit of a result depends on every bit of its word, as in SplitMix64."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return words ^ words >> np.uint64(31)
