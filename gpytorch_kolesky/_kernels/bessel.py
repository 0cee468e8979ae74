"""The Matérn profile for any ν, with its derivatives by s and by ν, as tables of polynomials.

With s = |r|²/2ℓ² and t = √(4νs), the profile 2¹⁻ᵛ tᵛ Kᵥ(t) / Γ(ν) is a mixture of Gaussians:

    g(s) = ∫ w(y) exp(−λs) dy,   λ = e⁻ʸ,   w(y) ∝ exp(−ν(eʸ − 1 − y)).

The trapezoidal rule gives this integral to rounding. Only the weights depend on ν, so the derivative by ν,
which neither SciPy nor torch has, is the same sum with other weights; so is each derivative by s.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy.special import digamma
from torch import Tensor

from .._compiled.functions import FIRST_OCTAVE, OCTAVES, PIECES, TABLE_ROWS
from .._compiled.lanes import LANES

_NU_RANGE = (1e-12, 1e16)  # beyond it the kernel is white noise, or the RBF kernel
_WINDOW = range(-60, 8)  # of log₂ λs. Below it exp(−λs) rounds to one, and above it is negligible
_NEGLIGIBLE = 1e-100
_LOG_NEGLIGIBLE = 240.0


def at_zero(nu: Any, order: int) -> Any:
    """g⁽ᵒʳᵈᵉʳ⁾(0), for order < ν."""
    return math.prod(nu / (i - nu) for i in range(1, order + 1))


@functools.lru_cache(maxsize=64)
def profile_table(nu: float, order: int, by_nu: bool) -> ndarray:
    """g⁽ᵒʳᵈᵉʳ⁾, or its derivative by ν: (TABLE_ROWS, LANES), laid out as `_compiled.functions` says."""
    if math.isnan(nu):
        return np.full((TABLE_ROWS, LANES), math.nan)
    nu = min(max(nu, _NU_RANGE[0]), _NU_RANGE[1])
    per_octave, nodes, weights = _mixture(nu, order, by_nu)
    # Doubling s moves each Gaussian one octave of nodes along, so all octaves share one set of polynomials.
    products, polynomials = _gaussians(per_octave, tuple(np.unique(nodes % per_octave).tolist()))
    shifts = per_octave * (FIRST_OCTAVE + np.arange(OCTAVES)) + nodes[0] - 1
    padded = np.pad(weights, 1)
    shares = padded.take(products - shifts[:, None], mode="clip")
    # By torch, since numpy's threads would go on spinning beside ours.
    pieces = (torch.from_numpy(shares) @ torch.from_numpy(polynomials)).numpy().reshape(OCTAVES, PIECES, -1)
    pieces[..., 0] += padded.cumsum().take(per_octave * _WINDOW[0] - 1 - shifts, mode="clip")[:, None]
    table = np.pad(pieces.reshape(-1, LANES), ((1, 1), (0, 0)))
    table[np.abs(table) < _NEGLIGIBLE] = 0.0
    if order < nu:  # the higher ones are infinite at zero, where a factor of r cancels them
        slope = sum(1 / nu - 1 / (nu - i) for i in range(1, order + 1))
        table[0, 0] = at_zero(nu, order) * (slope if by_nu else 1.0)
    return table


def _mixture(nu: float, order: int, by_nu: bool) -> tuple[int, ndarray, ndarray]:
    """The trapezoidal rule for the Matérn profile as a mixture of Gaussians exp(−λs).

    Returns its nodes per octave, m; consecutive integers j, for λ = 2^(j/m); and their weights.
    """
    per_octave = math.ceil(5 + math.sqrt(nu))  # w is 1/√ν wide
    step = math.log(2) / per_octave
    # Outside these limits the weight is negligible, or λ is so large that no tabulated s sees it.
    highest = min(math.log(2 + 2 * _LOG_NEGLIGIBLE / nu), math.sqrt(2 * _LOG_NEGLIGIBLE / nu))
    reach = 4 * _LOG_NEGLIGIBLE / nu
    lowest = -math.sqrt(reach) if reach < 1 else (FIRST_OCTAVE - _WINDOW.stop) * math.log(2)
    nodes = np.arange(math.floor(-highest / step), math.ceil(-lowest / step) + 1)
    y = -step * nodes
    excess = np.expm1(y) - y
    density = np.exp(-nu * excess)
    mass = density.sum() + density[-1] / math.expm1(min(nu * step, _LOG_NEGLIGIBLE))  # the tail is geometric
    weights = (-1) ** order * np.exp(-nu * excess - order * y) / mass
    if by_nu:
        weights *= math.log(nu) - digamma(nu) - excess
    return per_octave, nodes, np.where(np.abs(weights) < _NEGLIGIBLE, 0.0, weights)


@functools.lru_cache(maxsize=8)
def _gaussians(per_octave: int, residues: tuple[int, ...]) -> tuple[ndarray, ndarray]:
    """Integers p, and exp(−2^(p/m) s) on the pieces of 1 ≤ s < 2, interpolated at Chebyshev's points."""
    products = (per_octave * np.array(_WINDOW)[:, None] + residues).ravel()
    rates = np.exp2(products / per_octave)[:, None]
    x = np.polynomial.chebyshev.chebpts1(LANES) / 2
    # Relative to its centre, a Gaussian has one shape on every piece.
    shapes = np.linalg.solve(np.vander(x, increasing=True), np.expm1(-rates * x / PIECES).T).T
    shapes[:, 0] += 1
    centres = np.exp(-rates * (1 + (np.arange(PIECES) + 0.5) / PIECES))
    polynomials = (centres[:, :, None] * shapes[:, None]).reshape(len(products), -1)
    return products, np.where(np.abs(polynomials) < _NEGLIGIBLE, 0.0, polynomials)


class _Tabulated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, s: Tensor, nu: Tensor, order: int, by_nu: bool) -> Tensor:
        ctx.order, ctx.by_nu = order, by_nu
        ctx.save_for_backward(s, nu)
        tables = np.concatenate([profile_table(each, order, by_nu) for each in nu.flatten().tolist()])
        mantissa, exponent = torch.frexp(s.clamp(2.0 ** (FIRST_OCTAVE - 1), 2.0 ** (FIRST_OCTAVE + OCTAVES)))
        place = mantissa.mul_(2 * PIECES).sub_(PIECES)
        piece = place.floor()
        x = place.sub_(piece).sub_(0.5)
        rows = ((exponent - 1 - FIRST_OCTAVE) * PIECES + piece.long() + 1).clamp_(0, TABLE_ROWS - 1)
        rows = rows + TABLE_ROWS * torch.arange(nu.numel(), device=s.device).reshape(nu.shape)
        *lower, highest = torch.as_tensor(tables.T.copy(), device=s.device)
        value = highest.take(rows)
        for coefficients in reversed(lower):
            value = coefficients.take(rows).addcmul_(value, x)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        s, nu = ctx.saved_tensors
        s_grad = nu_grad = None
        if ctx.needs_input_grad[0]:
            s_grad = (grad * _Tabulated.apply(s, nu, ctx.order + 1, ctx.by_nu)).sum_to_size(s.shape)
        if ctx.needs_input_grad[1]:
            if ctx.by_nu:
                raise NotImplementedError("MaternKernel has no second derivative by nu. Keep nu fixed.")
            nu_grad = (grad * _Tabulated.apply(s, nu, ctx.order, True)).sum_to_size(nu.shape)
        return s_grad, nu_grad, None, None


def tabulated_profile(s: Tensor, nu: Tensor | float, order: int) -> Tensor:
    """g⁽ᵒʳᵈᵉʳ⁾(s), for float64 s, and a ν that broadcasts with it. Differentiable by both."""
    return _Tabulated.apply(s, torch.as_tensor(nu, dtype=s.dtype, device=s.device), order, False)
