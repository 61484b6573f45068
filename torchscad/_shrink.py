"""The one path: transform, noise level, selection, rule, inverse transform."""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import _formulas, _kernels, _op, _risk, rules
from ._bands import Bands, unpack
from ._runtime import constant
from ._transform import Transform
from .noise import NoiseModel
from .noise._estimate import Evidence
from .rules import Rule
from .selection import Selector
from .selection._base import Problem

Report = dict[str, Tensor]
"""Figures about a result, with one row for each signal."""


@dataclass(frozen=True)
class Given:
    """What the caller knows about each row. Anything missing is estimated or selected."""

    sigma: Tensor | None = None
    lam: Tensor | None = None
    ratio: Tensor | None = None
    """λ in units of σ."""
    a: Tensor | None = None
    clean: Tensor | None = None
    sample: Tensor | None = None
    missing: Tensor | None = None

    def _values(self) -> tuple[Tensor | None, ...]:
        return self.sigma, self.lam, self.ratio, self.a, self.clean, self.sample, self.missing

    def tensors(self) -> list[Tensor]:
        return [value for value in self._values() if value is not None]

    def __getitem__(self, rows: slice) -> "Given":
        return Given(*(None if value is None else value[rows] for value in self._values()))


def remove(rule: Rule, bands: Bands, lam: Tensor, a: Tensor) -> list[Tensor]:
    """What the rule takes out of each band."""
    if type(rule) is rules.SmoothSCAD and (kernels := _kernels.load(bands.details[0], lam, a)):
        return unpack(kernels.bands.remove(bands.packed(), bands.sizes, lam, a), bands.details)
    return [
        band
        for group in bands.groups()
        for band in group.split(_op.apply(rule, group.values, group.pick(lam), group.pick(a), keep=False))
    ]


def overall_sigma(transform: Transform, sigma: Tensor) -> Tensor:
    """The noise level of the samples. The approximation is taken to be as noisy as the coarsest band."""
    if sigma.shape[1] == 1:
        return sigma[:, 0]
    shares = transform.shares
    weights = constant((2 * shares[0], *shares[1:]), sigma.dtype, sigma.device)
    return torch.linalg.vector_norm(sigma * weights.sqrt(), dim=1)


def covariance(transform: Transform, sigma: Tensor, slopes: Tensor) -> Tensor:
    """Stein's estimate of the mean product of the noise and what is removed, from each band's mean ∂ρ/∂d."""
    return (constant(transform.shares, sigma.dtype, sigma.device) * sigma.square() * (1 - slopes)).sum(1)


def risk(removed: Tensor, sigma: Tensor, covariance: Tensor) -> Tensor:
    """SURE per sample, in the signal domain."""
    noise = _formulas.parts(removed) * (sigma.square() - 2 * covariance)
    return _formulas.power(removed).flatten(1).mean(1) + noise


@dataclass(frozen=True)
class Shrinker:
    transform: Transform
    rule: Rule
    selector: Selector
    noise: NoiseModel
    a: float | None = None
    """The shape, if it was given as a number."""
    loss: bool = False
    """Report the risk as a loss: smoothed, and with σ detached."""

    @property
    def is_fixed(self) -> bool:
        """Whether the filters and the rule are sure to hold no parameters."""
        return not isinstance(self.transform.filters, Tensor) and rules._is_builtin(self.rule)

    def analyse(self, x: Tensor, given: Given) -> tuple[Bands, Evidence]:
        bands = self.transform.forward(x)
        return bands, Evidence(self.transform, x, self.transform.observed(bands), given.missing, given.sample)

    def sigma(self, evidence: Evidence, given: Given) -> Tensor:
        """(rows, bands), or (rows, 1) if it is the same in all."""
        if given.sigma is not None:
            sigma = given.sigma[:, None]
        else:
            sigma = self.noise._levels(evidence)
            sigma = sigma if self.noise.factor == 1 else sigma * self.noise.factor
        return sigma.detach() if self.loss else sigma

    def problem(self, observed: Bands, sigma: Tensor, given: Given) -> Problem:
        problem = Problem(
            observed, sigma.detach().expand(-1, len(observed.details)), self.transform.size, self.rule
        )
        problem.a = given.a.detach() if self.a is None and given.a is not None else self.a
        if given.clean is not None:
            problem.clean = self.transform.observed(self.transform.forward(given.clean))
        return problem

    def __call__(self, x: Tensor, given: Given, report: bool) -> tuple[Tensor, Report]:
        """What to take off the signals `x`. Rebuilding only that leaves untouched signals exact."""
        bands, evidence = self.analyse(x, given)
        lam, a = given.lam, given.a
        if lam is None or report:
            sigma = self.sigma(evidence, given)
        if not report:
            bands.local = evidence.bands.local = None
        if lam is None and given.ratio is None:
            ratio, chosen = self.selector._select(self.problem(evidence.bands, sigma, given))
            lam, a = ratio * sigma, chosen if a is None else a
        elif given.ratio is not None:
            lam = given.ratio * sigma
        assert lam is not None and a is not None
        details = remove(self.rule, bands, lam, a)
        if not report:
            del bands, evidence  # before the inverse transform takes its own memory
            return self.transform.inverse(details), {}
        removed = self.transform.inverse(details)
        overall = overall_sigma(self.transform, sigma)
        stein = covariance(self.transform, sigma, self._slopes(evidence.bands, lam, a, sigma.expand_as(lam)))
        figures = {"risk": risk(removed, overall, stein)}
        if not self.loss:
            figures |= {"sigma": overall, "band_sigma": sigma.expand_as(lam), "lam": lam, "a": a}
            figures["level_sigma"] = evidence.by_level(self.transform.level).detach()
        return removed, figures

    def _slopes(self, bands: Bands, lam: Tensor, a: Tensor, sigma: Tensor) -> Tensor:
        """The mean ∂ρ/∂d in each band. As in `sure`, its gradient is always that of the smoothed one."""
        if not self.rule.continuous:
            return torch.full_like(lam, torch.nan)

        def means(smooth: bool) -> Tensor:
            widths = bands.columns(_risk.width(sigma, _risk.BANDWIDTH))
            each = zip(bands.details, bands.columns(lam), bands.columns(a), widths, strict=True)
            slopes = [_formulas.divergence(self.rule, d, t, s, w if smooth else None) for d, t, s, w in each]
            return torch.stack([slope.flatten(1).mean(1) for slope in slopes], 1)

        if self.loss:
            return means(smooth=True)
        return _risk.borrow_gradient(means, bands.details[0], lam, a)
