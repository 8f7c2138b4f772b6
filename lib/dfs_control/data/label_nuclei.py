"""Inferring the nuclei of a molecule from labels such as C1 and H2."""

from __future__ import annotations

from dfs_control.model.nuclei import nucleus_of_label


def infer_nuclei(labels: list[str], how_to_name: str) -> tuple[list[str] | None, list[str]]:
    """Return the nucleus of each spin, or None unless every label names one, and a list of remarks.

    There is a remark wherever the user might have meant otherwise. It ends with the advice `how_to_name`.
    """
    found = [nucleus_of_label(label) for label in labels]
    nuclei = [nucleus for nucleus in found if nucleus]
    if len(nuclei) < len(labels):
        # A single letter, as in A, B, C, is no evidence of an element.
        suggested = {nucleus for label, nucleus in zip(labels, found, strict=True) if nucleus and len(label) > 1}
        if len(suggested) <= 1:
            return None, []
        unclear = f"the labels suggest several nuclei, but {labels[found.index(None)]!r} names none"
        return None, [f"{unclear}, so all spins are taken to be alike; {how_to_name}"]

    labels_are_isotopes = not any(label[0].isalpha() for label in labels)  # such as 13C and 1H
    if len(set(nuclei)) == 1 or labels_are_isotopes:
        return nuclei, []

    labels_of_nucleus: dict[str, list[str]] = {}
    for label, nucleus in zip(labels, nuclei, strict=True):
        labels_of_nucleus.setdefault(nucleus, []).append(label)
    reading = "; ".join(f"{', '.join(group)} as {nucleus}" for nucleus, group in labels_of_nucleus.items())
    return nuclei, [f"going by their labels, it reads {reading}; if that is wrong, {how_to_name}"]
