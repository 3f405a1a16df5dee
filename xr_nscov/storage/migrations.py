"""Bringing the stored data of an earlier format up to date, one format at a time.

A step edits the file's JSON tree before any object is built, and imports none of the model's classes. So it
keeps working however those classes change.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

# A stored object: {"kind": ..., "name": ..., "fields": {...}}.
Node: TypeAlias = dict[str, Any]

# Formats 1 and 2 stored the model's summary as text, with this mark on what was chosen from the data.
_AUTOMATIC = " [automatic]"
_DERIVED_SINCE_3 = ("covariance", "errors", "persistence", "mean", "transform", "crs")

# For each kind that format 3 changed: its new name, and the new names of its fields.
_RENAMED_IN_3: dict[str, tuple[str, dict[str, str]]] = {
    "state": ("model", {}),
    "frame": ("frame", {"mixed": "mixed_support"}),
    "process": ("process", {"predictive": "distribution", "persistence": "autoregression"}),
    "layer": ("latent_field", {"memory": "gap_smoother"}),
    "scale_prior": (
        "scale_prior",
        {"freedom": "degrees_of_freedom", "level": "mean", "optimism": "variance_inflation"},
    ),
    "persistence": ("autoregression", {"typical": "intercept"}),
    "memory": ("gap_smoother", {}),
    "predictive": ("distribution", {}),
    "warped_mixture": ("adaptive_covariance", {}),
}
# The fields that it added, with the values under which a model behaves as before.
_ADDED_IN_3: dict[str, Node] = {
    "network": {"detection_limit": None, "secondary": {"mapping": []}, "classes": {"mapping": []}, "gappy": []},
    "frame": {"effects": None},
    "options": {"outliers": "keep", "solver": "dense", "limits": None, "detection_limit": None},
    "sites": {"sources": None},
    "method extension": {"matrix": None},
    "method point-variogram": {"mixture": "sills"},
    "layer": {"local_scale": None, "solver": "dense"},
}


def migrate(model: Node, version: int) -> None:
    """Edit the tree of a file of this format into that of the current one."""
    for step in _STEPS[version - 1 :]:
        step(model)


def _to_format_2(model: Node) -> None:
    """Read the arguments of the fit off its summary, as format 1 has no record of them.

    The summary names the method but not all of its options, so a refit takes their defaults.
    """
    fields, notes = model["fields"], dict(model["fields"]["notes"]["mapping"])
    process = fields["process"]["fields"]
    anomalies, transform = process["anomalies"]["fields"], process["predictive"]["fields"]["transform"]
    automatic = {topic for topic, note in notes.items() if note.endswith(_AUTOMATIC)}
    given = anomalies["covariance"]["kind"] == "matern"
    asked_for = "log" if transform["kind"] == "log" else "sqrt" if transform["fields"] == {"degree": 2} else None
    options = {
        "method": "adaptive" if given else notes["covariance"].partition(";")[0],
        "covariance": {"same": anomalies["covariance"]["name"]} if given else None,
        "mean": "auto" if "mean" in automatic else "constant",
        "transform": "auto" if "transform" in automatic else asked_for,
        "crs": None if "crs" in automatic else fields["frame"]["fields"]["plane"]["fields"]["crs"],
        "seed": fields["seed"],
        "autoregressive": anomalies["memory"] is not None,
    }
    fields["options"] = {"kind": "options", "name": "model_options", "fields": options}
    fields["options_known"] = False


def _to_format_3(model: Node) -> None:
    """Rename kinds and fields in the words of geostatistics, and keep only the notes that cannot be derived."""
    notes = dict(model["fields"]["notes"]["mapping"])
    comparison = re.search(r"\((leave-one-out CRPS .*)\)", notes["transform"])
    kept = [[topic, note] for topic, note in notes.items() if topic not in _DERIVED_SINCE_3]
    model["fields"]["notes"] = {"mapping": kept + ([["transform", comparison[1]]] if comparison else [])}
    model["fields"] |= {"screening": None, "history": None, "secondary": None, "newcomers": 0}
    for node in _objects(model):
        node["fields"] |= _ADDED_IN_3.get(node["kind"], {})
        if node["kind"] == "persistence":
            _divide_into_parts(node)
        if node["kind"] == "root":
            node["kind"] = {1: "censored_identity", 2: "square_root"}[node["fields"].pop("degree")]
        node["kind"], names = _RENAMED_IN_3.get(node["kind"], (node["kind"], {}))
        node["fields"] = {names.get(name, name): value for name, value in node["fields"].items()}


def _divide_into_parts(autoregression: Node) -> None:
    """Restate one autoregression and a lasting share: nothing is white, and the slow part never fades."""
    fields, lasting = autoregression["fields"], autoregression["fields"].pop("lasting")
    fields |= {"slow_coefficient": 1.0, "noise_share": 0.0, "day": 0.0}
    for source in ("field", "noise"):
        shares = {"white": 0.0, "persistent": 1 - lasting, "slow": lasting, "daily": 0.0}
        fields[source] = {"kind": "shares", "name": f"{autoregression['name']}_{source}", "fields": shares}


_STEPS: tuple[Callable[[Node], None], ...] = (_to_format_2, _to_format_3)


def _objects(tree: Any) -> Iterator[Node]:
    """Yield every stored object, each before those inside it."""
    if isinstance(tree, dict) and "kind" in tree:
        yield tree
    for branch in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _objects(branch)
