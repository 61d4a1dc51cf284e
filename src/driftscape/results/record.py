"""All of a fit that is not an array. It is saved with the tree as JSON, and each family adds keys of its own."""

from typing import Any, Literal, NotRequired, TypedDict

type Engine = Literal["pymc", "tuned"]
"""What was sampled: the compiled graph of a PyMC model, or our own faster code for the same density."""


class DataSize(TypedDict):
    name: str
    samples: int
    loci: int
    blocks: NotRequired[int]
    demes: NotRequired[int]
    sites: NotRequired[int]


class DrawCounts(TypedDict):
    """Each but ``chains`` is for one chain."""

    chains: int
    warm_up: int
    made: int
    kept: int


class Record(TypedDict):
    """Keys that are not required are absent from fits that earlier versions saved."""

    format_version: int
    family: str
    label: str
    data: DataSize
    settings: dict[str, Any]
    sample_columns: dict[str, Any]
    effective_loci: float
    converged: bool
    status: str
    source: str
    verdict: str
    ess_min: float | None
    r_hat_max: float | None
    divergences: int
    draws: DrawCounts
    seed: int
    seconds: float
    versions: dict[str, str]
    notices: list[str]
    warnings: list[str]
    findings: NotRequired[list[dict[str, Any]]]
    reported: NotRequired[list[str]]
    engine: NotRequired[Engine]
    groups: NotRequired[str | None]
    time_scale: NotRequired[dict[str, Any]]
    analysis: NotRequired[dict[str, Any]]
    blur: NotRequired[float | None]
    reading: NotRequired[dict[str, list[str]]]
