"""The space-time autoregressive model, as users meet it."""

import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit, logit

from driftscape.data.counts import AlleleCounts
from driftscape.demes.frequencies import Frequencies
from driftscape.demes.habitat import Habitat
from driftscape.demes.kriging import choose_alleles
from driftscape.demes.layout import deme_column
from driftscape.demes.model import DemeModel
from driftscape.demes.scales import Transform
from driftscape.demes.target import RateTarget
from driftscape.errors import InputError, counted, require_choice
from driftscape.modelling.model import require_counts, require_effective_loci
from driftscape.modelling.priors import Prior, chosen_priors
from driftscape.sampling.clock import Clock, single_threaded_blas
from driftscape.star import inputs, moments
from driftscape.star.dynamics import Matrix, Modal
from driftscape.star.likelihood import Parameters, STARLikelihood
from driftscape.star.patterns import MIGRATIONS, Pattern, grid_pattern, site_pattern, typical_step
from driftscape.star.result import STARFit
from driftscape.star.routes import MAX_STATE, ROUTES, SLOW, Panel
from driftscape.star.target import STARTarget
from driftscape.wishart.blocks import MAX_SAMPLES

if TYPE_CHECKING:
    import pymc as pm

    from driftscape.sampling.outcome import Outcome

_MOST_HORIZONS, _INBRED = 12, 0.05


class STAR(DemeModel[STARFit]):
    """Deme size, migration and its direction, from samples taken at several times (Epperson 1993).

    Parameters
    ----------
    data
        Allele counts with places and times, from ``driftscape.read``.
    spacing, dimensions, edges, map_loci, priors, effective_loci
        As for ``Lattice``, with one or two dimensions.
    habitat
        ``"bounded"``, ``"open"`` (migrants cross the edges, from the pool), ``"torus"``, ``"window"``, ``"graph"``,
        or ``"irregular"`` (the sites themselves, with exchange that falls with distance). By default bounded if the
        sites lie on a grid or a spacing is given, and otherwise irregular.
    migration
        ``"isotropic"``, ``"axes"`` or ``"directional"``; by default the last, unless it would be slow. A dict gives
        named classes of your own: on a grid each a list of offsets, and at irregular sites a matrix of weights.
    reach
        On a grid, the longest step of a migrant, in cells. Each length of step has its own rate.
    lag_classes
        Upper bounds of classes of distance, in km or map units, each with its own rate.
    order
        2 lets a share of each deme come from two generations back, as from a seed bank.
    deme_sizes
        The column of the samples table with each deme's relative size. ``N`` is then the mean.
    scale
        ``"linear"``, or ``"arcsine"``, which rare alleles break.
    nugget
        Whether samples vary more than binomial sampling explains, as with inbreeding. By default it is used if
        the genotypes show an inbreeding coefficient above 0.05.
    forecast
        How many generations after the last sample to forecast.
    route
        ``"spectral"``, ``"filter"`` or ``"direct"``; by default the quickest that the data allow.

    Examples
    --------
    >>> data = driftscape.simulate.star(flow=[0.6, 0], random_seed=1).data  # doctest: +SKIP
    >>> driftscape.STAR(data).fit(random_seed=1).summary()  # doctest: +SKIP
    """

    title = "STAR model"
    headline = ("N", "m", "m_inf", "Nm", "flow_x", "flow_y")
    likelihood: STARLikelihood

    def __init__(
        self,
        data: AlleleCounts,
        *,
        spacing: float | None = None,
        habitat: str | None = None,
        migration: str | Mapping[str, Any] | None = None,
        dimensions: int | None = None,
        reach: int = 1,
        lag_classes: Sequence[float] | str | None = None,
        order: int = 1,
        edges: Any = None,
        deme_sizes: str | None = None,
        scale: str = "linear",
        nugget: bool | None = None,
        forecast: Sequence[int] | str | None = None,
        map_loci: Sequence[str] | str | None = None,
        priors: Mapping[str, Any] | None = None,
        effective_loci: float | None = None,
        route: str | None = None,
    ) -> None:
        require_counts(data)
        named = {
            "habitat": (habitat, inputs.HABITATS),
            "scale": (scale, ("linear", "arcsine")),
            "route": (route, ROUTES),
        }
        for name, (value, choices) in {**named, "migration": (migration, MIGRATIONS)}.items():
            if value is not None and not isinstance(value, Mapping):
                require_choice(name, value, choices)
        if order not in (1, 2) or reach not in (1, 2, 3, 4):
            raise InputError(f"order must be 1 or 2, and reach from 1 to 4; got {order} and {reach}.")
        if reach > 1 and (lag_classes is not None or isinstance(migration, Mapping)):
            raise InputError("--reach does not go with lag classes, or with classes of your own. Give one of them.")
        counting, data, self.spacing = require_effective_loci(effective_loci), inputs.informative(data), spacing
        self.data, self.effective_loci, self.order, self.reach = data, effective_loci, order, reach
        self.lag_classes = None if lag_classes is None else inputs.numbers(lag_classes, "--lag-classes")
        self.horizons = np.unique(np.ceil(inputs.numbers((1, 10) if forecast is None else forecast, "--forecast")))
        if len(self.horizons) > _MOST_HORIZONS or self.horizons[-1] > inputs.MAX_GENERATIONS:
            raise InputError(
                f"--forecast takes up to {_MOST_HORIZONS} times, within {inputs.MAX_GENERATIONS:,} generations."
            )
        times, self.first_time, rounding = inputs.generations(data)
        self.kind, self.layout, self.habitat = inputs.lay_out(data, habitat, spacing, dimensions, edges, deme_sizes)
        self.deme_sizes, self.sizes = deme_sizes, None
        if deme_sizes is not None:
            sizes = deme_column(data, self.layout, deme_sizes, "--deme-sizes")
            if not np.nanmin(sizes) > 0:
                raise InputError(f'--deme-sizes: every "{deme_sizes}" must be above 0.')
            self.sizes = np.nan_to_num(sizes / np.nanmean(sizes), nan=1.0)
        keys, units = np.unique(np.column_stack([times, self.layout.demes]), axis=0, return_inverse=True)
        self.frequencies = Frequencies(data, units.ravel(), Transform(scale) if scale == "arcsine" else None)
        names = [f"{self.layout.names[deme]} at time {self.first_time + time:g}" for time, deme in keys]
        self.panel = Panel(self.frequencies, keys[:, 1], keys[:, 0], names)
        self.mapped = choose_alleles(
            self.frequencies, map_loci, len(self.layout.names) * len(self.panel.distinct_times)
        )
        self.notices = [*data.notices, *rounding, *self.layout.notices, *self.frequencies.notices, *counting]
        self.warnings, self.nugget = self.frequencies.warnings, bool(nugget)
        if not nugget and (inbred := inputs.inbreeding(self.frequencies)) > _INBRED:
            self.nugget = nugget is None
            effect = "so a nugget is fitted" if self.nugget else "which without --nugget passes for drift, and lowers N"
            finding = f"Within demes, the genotypes show an inbreeding coefficient of {inbred:.2f}, {effect}."
            (self.notices if self.nugget else self.warnings).append(finding)
        with single_threaded_blas():
            self._shape(migration or self._usual_migration(), priors, route)
        if habitat is None and self.kind == "irregular":
            self.notices.append(
                "The sites are not on a grid, so the habitat is irregular. --spacing bins them instead."
            )
        if self.likelihood.route.name == "spectral" and not self.panel.evenness[1]:
            self.notices.append("On a grid this large, unequal samples enter through the mean noise at each time.")

    @property
    def one_time(self) -> bool:
        """Whether there is only one sampling time, which shows Nm and Nm_inf but not N or a direction."""
        return len(self.panel.distinct_times) == 1

    @property
    def has_directions(self) -> bool:
        """Whether migration could differ by direction in this habitat, and the data could show it."""
        return not (self.kind == "graph" or self.lag_classes or self.one_time or self.layout.points is None)

    def _pattern(self, migration: Any) -> Pattern:
        if isinstance(migration, str) and migration != "isotropic" and not self.has_directions:
            why = (
                "One sampling time shows no direction"
                if self.one_time
                else "A graph, lag classes and bare distances have no directions"
            )
            if not (self.one_time and migration == "axes" and self.kind != "graph"):
                raise InputError(f"{self.data.name}: migration cannot be {migration}. {why}; leave out --migration.")
        if (self.kind in ("graph", "irregular") and self.reach > 1) or (self.kind == "graph" and self.lag_classes):
            raise InputError("--reach needs a grid, and --lag-classes a grid or irregular sites.")
        if self.kind == "graph":
            if isinstance(migration, Mapping):
                raise InputError('Classes of your own need a grid, or habitat="irregular".')
            return Pattern(["near"])
        if self.kind == "irregular":
            return site_pattern(self.layout, migration, self.lag_classes, self.data.name)
        return grid_pattern(self.layout, migration, self.reach, self.lag_classes, self.data.name)

    def _eigenvalues(self, pattern: Pattern, habitat: Habitat | None) -> np.ndarray | None:
        return pattern.eigenvalues(habitat) if self.order == 1 and self.sizes is None else None

    def costs(self, migration: Any, habitat: Habitat | None) -> dict[str, float]:
        """The cost of each route that the data would allow."""
        modal = self._eigenvalues(self._pattern(migration), habitat) is not None
        return self.panel.costs(habitat, modal, len(self.layout.names) * self.order)

    def _usual_migration(self) -> str:
        if not self.has_directions:
            return "isotropic"
        plain, full = (min(self.costs(name, self.habitat).values(), default=np.inf) for name in MIGRATIONS[::2])
        if full <= max(SLOW, 4 * plain):
            return "directional"
        self.notices.append(
            "Migration is taken to be isotropic, since --migration directional would be far slower here."
        )
        return "isotropic"

    def _shape(self, migration: Any, priors: Mapping[str, Any] | None, route: str | None = None) -> None:
        self.migration, self.pattern = migration, self._pattern(migration)
        costs = self.costs(migration, self.habitat)
        if route not in (*costs, None) or not costs:
            raise InputError(self._no_route(route, costs))
        route = route or min(costs, key=costs.__getitem__)
        self.cost, eigenvalues = costs[route], self._eigenvalues(self.pattern, self.habitat)
        defaults = {
            "N": Prior("log", 5.0, 2.5),
            "m": Prior("logit", -2.5, 1.5),
            "m_inf_share": Prior("logit", -4.0, 2.0),
        }
        if self.order == 2:
            defaults["dormancy_share"] = Prior("logit", -1.5, 1.5)
        if self.pattern.distances is not None:
            defaults["kernel_length"] = Prior("log", round(float(np.log(typical_step(self.layout))), 4), 1.0)
        if self.nugget:
            defaults["nugget_ratio"] = Prior("log", -1.5, 1.5)
        for name in self.pattern.names if len(self.pattern.names) > 1 else ():
            defaults[f"weight_{name}"] = Prior("log", 0.0, 1.2)
        self.priors, self._found = chosen_priors(defaults, priors), None
        noise = float(np.nanmean(self.frequencies.sample.noise))
        self.parameters = Parameters(list(defaults), 4.0 * (self.frequencies.transform is None), noise)
        if eigenvalues is None or self.habitat is None or route == "filter":
            self.dynamics: Matrix | Modal = Matrix(self.pattern, self.habitat, self.sizes, self.order)
        else:
            self.dynamics = Modal(self.habitat, eigenvalues)
        self.likelihood = STARLikelihood(
            self.parameters, self.dynamics, self.panel.route(route, self.habitat), self.panel
        )

    def _no_route(self, route: str | None, costs: Mapping[str, float]) -> str:
        if costs:
            return f"{self.data.name}: the {route} route does not suit this model; {' or '.join(costs)} does."
        if self.kind == "window" and (self.order == 2 or self.sizes is not None):
            return "A window takes neither --order 2 nor --deme-sizes. Use --habitat bounded or open."
        return (
            f"{self.data.name}: {len(self.panel.demes):,} samples of {len(self.layout.names):,} demes are too many for "
            f"this model. It takes {MAX_SAMPLES:,} samples or, outside a window and with few gaps in the loci, any "
            f"number from {MAX_STATE // self.order:,} demes. Use a larger --spacing, or --max-locus-missing 0."
        )

    def variant(self, migration: Any, habitat: Habitat | None = None, panel: Panel | None = None) -> "STAR":
        """The model with other migration, another habitat on the same demes, or a part of the panel."""
        other = copy(self)
        other.habitat, other.panel = habitat or self.habitat, panel or self.panel
        other.kind = habitat.kind if habitat else self.kind
        own = {
            name: prior.own.distribution for name, prior in self.priors.items() if prior.own and "weight" not in name
        }
        other._shape(migration, own)
        return other

    @property
    def label(self) -> str:
        size = " x ".join(map(str, self.habitat.shape)) if self.layout.grid and self.habitat else None
        migration = "lag classes" if self.lag_classes or isinstance(self.migration, Mapping) else self.migration
        extras = [f"reach {self.reach}"] * (self.reach > 1) + ["order 2"] * (self.order == 2) + ["nugget"] * self.nugget
        return ", ".join(filter(None, [self.kind, size, migration, *extras]))

    @property
    def settings(self) -> dict[str, Any]:
        grid, pattern = self.layout.grid, self.pattern
        parts = [*(pattern.offsets or ()), pattern.matrices, self.habitat.weights if self.habitat else None]
        return {
            "habitat": self.kind,
            "spacing": round(grid.spacing, 9) if grid else self.spacing,
            "migration": self.migration if isinstance(self.migration, str) else "classes",
            "classes": pattern.names,
            "neighbours": f"{zlib.crc32(b''.join(part.round(9).tobytes() for part in parts if part is not None)):08x}",
            "scale": "arcsine" if self.frequencies.transform else "linear",
            **{name: getattr(self, name) for name in ("order", "deme_sizes", "nugget", "effective_loci")},
            "forecast": self.horizons.tolist(),
            "map_loci": self.mapped.loci,
            "priors": {name: prior.text for name, prior in self.priors.items()},
        }

    def gridded(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values (loci, times, *grid), generations and noise, as the functions of ``driftscape.star`` take them.

        Of many loci, up to 2,000 from all along the data.
        """
        if self.layout.grid is None:
            raise InputError(f"{self.data.name}: moments need a grid. Give a spacing, or a habitat that is one.")
        rows, times = self.frequencies.sample, self.panel.distinct_times
        arrays = np.full((2, len(rows.values), len(times), len(self.layout.names)), np.nan)
        arrays[:, :, np.searchsorted(times, self.panel.times), self.panel.demes] = rows[:2]
        values, noise = arrays.reshape(*arrays.shape[:3], *self.layout.grid.shape)
        return values, times, noise

    def yule_walker(self, method: str = "subtracted") -> moments.YuleWalker:
        """Moment estimates of the rates from the nearest neighbours; see ``driftscape.star.yule_walker``."""
        values, times, noise = self.gridded()
        return moments.yule_walker(values, times, noise=noise, method=method, periodic=self.kind == "torus")

    def starts(self) -> list[np.ndarray]:
        variance = self.frequencies.variance
        guesses = [(1 / (12 * variance * (m + m_inf)), m, m_inf) for m in (0.02, 0.2) for m_inf in (0.01, 0.1)]
        with suppress(InputError):
            found = self.yule_walker()
            if found.deme_size > 1 and 0 < found.m < 0.6:
                guesses.append((found.deme_size, found.m, float(np.clip(found.m_inf, 0.002, 0.3))))
        rest = [prior.start for prior in self.priors.values()][3:]
        return [np.array([np.log(max(size, 1.0)), logit(m), logit(m_inf), *rest]) for size, m, m_inf in guesses]

    def target(self, weight: float = 1.0) -> RateTarget:
        return STARTarget(self.likelihood, self.priors, weight, spread=np.inf if self.one_time else 0.3)

    def quantities(self, linked: np.ndarray) -> dict[str, np.ndarray]:
        rates, size = self.parameters(linked), np.exp(linked[..., 0])
        m, m_inf = expit(linked[..., 1]), expit(-linked[..., 1]) * expit(linked[..., 2])
        migrants = {"Nm": size * m, "Nm_inf": size * m_inf}
        classes = dict(zip(self.pattern.names, np.moveaxis(rates.moves, -1, 0), strict=True))
        classes = classes if len(classes) > 1 else {}
        if self.one_time:
            return migrants | {f"Nm_{name}": size * rate for name, rate in classes.items()}
        named = {"N": size, "m": m, "m_inf": m_inf, **migrants, **{f"m_{name}": rate for name, rate in classes.items()}}
        for axis, movement in zip("xy", self.pattern.movements.T, strict=True):
            if movement.any():
                named[f"flow_{axis}"] = rates.moves @ movement
        if self.order == 2:
            named["dormancy"] = np.asarray(rates.dormancy)
        for name in ("kernel_length", "nugget_ratio"):
            if name in self.priors:
                named[name] = np.exp(linked[..., self.parameters.index[name]])
        return named

    @property
    def _size(self) -> str:
        return f"{super()._size}, at {counted(len(self.panel.distinct_times), 'time')}"

    def to_pymc(self) -> "pm.Model":
        """The plain PyMC model whose posterior ``fit`` samples."""
        from driftscape.star.pymc_model import pymc_model

        return pymc_model(self)

    def describe(self, outcome: "Outcome", seed: int, clock: Clock) -> STARFit:
        from driftscape.star.describing import describe

        return describe(self, outcome, seed, clock)
