"""The nuclei that a file's labels make plain."""

from __future__ import annotations

from dfs_control.model.nuclei import nucleus_of_label


def infer_nuclei(labels: list[str], how_to_name: str) -> tuple[list[str] | None, list[str]]:
    """The nuclei if every label is an element's, and a remark wherever the user might have meant otherwise."""
    found = [nucleus_of_label(label) for label in labels]
    nuclei = [nucleus for nucleus in found if nucleus]
    if len(nuclei) < len(labels):
        numbered = {nucleus for label, nucleus in zip(labels, found, strict=True) if nucleus and len(label) > 1}
        unclear = f"the labels suggest several nuclei, but {labels[found.index(None)]!r} names none"
        return None, [f"{unclear}, so all spins are taken to be alike; {how_to_name}"] if len(numbered) > 1 else []
    if len(set(nuclei)) == 1 or not any(label[0].isalpha() for label in labels):
        return nuclei, []
    members = {n: [label for label, own in zip(labels, nuclei, strict=True) if own == n] for n in nuclei}
    told = "; ".join(f"{', '.join(own)} as {nucleus}" for nucleus, own in members.items())
    return nuclei, [f"going by their labels, it reads {told}; if that is wrong, {how_to_name}"]
