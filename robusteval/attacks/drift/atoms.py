"""Sparse drift's basis: small cosine patches, each with a place, a frequency and a colour mix."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Task
from robusteval.attacks.steps.noise import dct_basis
from robusteval.attacks.steps.rows import by_image, power, totals

BANDS = 4
LEAST_ATOMS_PER_AXIS = 32
PLACE_BLUR = 0.7
BAND_BLUR = 0.5
BLANK_TRUST = 0.5
FREQUENCY_SLOPE = 0.6


@dataclass(frozen=True)
class Axis:
    """The atoms along one side of the image."""

    waves: Tensor
    """(atoms, side), orthonormal."""
    band: Tensor
    """Each atom's frequency within its tile."""
    near_in_place: Tensor
    """(atoms, atoms): how much one atom says about another through their places."""
    near_in_band: Tensor


@functools.lru_cache(maxsize=64)
def _axis(side: int, count: int, device: torch.device) -> Axis:
    """Lapped cosines: tiles overlap, so an atom has no edges of its own."""
    with torch.inference_mode(False), torch.device("cpu"):  # Cached, so it must outlive the mode that first asked.
        tiles, atom = -(-count // BANDS), torch.arange(count, dtype=torch.float64)
        tile, band = atom % tiles, atom // tiles
        first, last = tile[:, None] == 0, tile[:, None] == tiles - 1
        across = (torch.arange(side) + 0.5) * tiles / side - tile[:, None]
        window = _ramp(2 * across).masked_fill(first, 1) * _ramp(2 - 2 * across).masked_fill(last, 1)
        waves = window * torch.cos(math.pi * (band[:, None] + 0.5 * ~last) * across)
        # The nearest orthonormal set, for sides that the tiles do not divide.
        left, _, right = torch.linalg.svd(waves, full_matrices=False)
        parts = (left @ right, band, _nearness(tile, PLACE_BLUR), _nearness(band, BAND_BLUR))
        return Axis(*(part.to(device, torch.float32) for part in parts))


@functools.lru_cache(maxsize=8)
def _upright(colours: Tensor, waves: Tensor) -> Tensor:
    """Every atom is one of these, which run down through all channels, times a wave along the columns.

    Both arguments are cached too, so all images of one shape share the result. With many channels it is large.
    """
    return torch.kron(colours, waves.contiguous())


def _ramp(position: Tensor) -> Tensor:
    return torch.sin(math.pi / 4 * (1 + position.clamp(-1, 1)))


def _nearness(position: Tensor, blur: float) -> Tensor:
    return torch.exp(-0.5 * ((position[:, None] - position) / blur) ** 2)


class Atoms:
    """Turns a batch of flat images into coefficients of shape (B, colours, rows, columns), and back."""

    def __init__(self, task: Task) -> None:
        self._image_shape, device = task.image.shape, task.image.device
        channels, *sides = task.image.shape
        # A budget can pin down only so many coefficients, so large images are searched in their low frequencies.
        most = max(LEAST_ATOMS_PER_AXIS, BANDS * round(math.sqrt(task.budget) / BANDS))
        self._key, self._is_fine = (self._image_shape, most, device), max(sides) <= 2 * most
        self._rows, self._columns = (_axis(side, min(side, most), device) for side in sides)
        self._colours = dct_basis(channels, channels, device)
        self._upright = _upright(self._colours, self._rows.waves)
        self.count = len(self._upright) * len(self._columns.waves)
        self.factor_sizes = (channels * sides[0], sides[1])

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Atoms) and self._key == other._key

    def first_prior(self, images: Tensor, masks: Tensor | None = None) -> Tensor:
        """Each atom's expected share of the boundary's normal, before any query."""
        frequency = (self._rows.band[:, None] + 1) ** 2 + (self._columns.band + 1) ** 2
        prior = (frequency**-FREQUENCY_SLOPE).repeat(len(self._colours), 1, 1)
        if self._is_fine:  # Networks read fine detail mostly in grey, and coarse detail in colour too.
            prior[0] *= 3
        prior = prior * self._away_from_blanks(images)
        if masks is not None:
            # Cubed, since an atom that is cut by the mask's edge repeats what its neighbours ask.
            inside = self._under_each(masks.float().mean(1, keepdim=True))
            prior *= (inside / inside.amax((2, 3), keepdim=True)) ** 3 + 1e-6
        return prior / totals(prior.flatten(1))[..., None, None]

    def _away_from_blanks(self, images: Tensor) -> Tensor:
        """On a blank background, networks look near what is drawn. In a photograph, contrast says little."""
        edges = torch.zeros_like(images)
        edges[:, :, 1:] += images.diff(dim=2).square_()
        edges[..., 1:] += images.diff(dim=3).square_()
        local = self._under_each(edges)
        contrast = self.pooled_by_place(local) / self.pooled_by_place(torch.ones_like(local[:1]))
        flat, blank = contrast.flatten(1), edges.amax(1).eq(0).flatten(1)
        relative = flat / totals(flat).div_(flat.shape[1]).clamp_min_(1e-20)
        trust = blank.sum(1, keepdim=True) * (BLANK_TRUST / blank.shape[1])
        return power(relative.add_(0.1), trust).view_as(contrast)

    def _under_each(self, values: Tensor) -> Tensor:
        rows, columns = self._rows.waves.square(), self._columns.waves.square()
        return by_image(lambda values: rows @ values @ columns.T, values)

    def analyse(self, images: Tensor) -> Tensor:
        return by_image(
            lambda images: self._mixed(self._colours, self._rows.waves @ images @ self._columns.waves.T),
            images.view(-1, *self._image_shape),
        )

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return by_image(
            lambda values: self._rows.waves.T @ self._mixed(self._colours.T, values) @ self._columns.waves, coefficients
        ).flatten(1)

    def factors(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """For each index of an atom, the two vectors whose outer product it is."""
        columns = self._columns.waves
        upright = F.embedding(members.div(len(columns), rounding_mode="floor"), self._upright)
        return upright, F.embedding(members % len(columns), columns)

    def pooled_by_place(self, values: Tensor) -> Tensor:
        """For each atom, the sum over all atoms near it in the image."""
        return by_image(
            lambda values: self._rows.near_in_place @ values.sum(-3, keepdim=True) @ self._columns.near_in_place, values
        )

    def pooled_by_band(self, values: Tensor) -> Tensor:
        """For each atom, the sum over all atoms of its colour that are near it in frequency."""
        return by_image(lambda values: self._rows.near_in_band @ values @ self._columns.near_in_band, values)

    @staticmethod
    def _mixed(colours: Tensor, planes: Tensor) -> Tensor:
        return planes if len(colours) == 1 else (colours @ planes.flatten(-2)).view(planes.shape)
