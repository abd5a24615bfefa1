"""Layers. They need torch alone: neither Lightning nor pandas is imported."""

from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.smoothing.settings import Smoothing

__all__ = ["MonotoneIndex", "NadarayaWatson", "Smoothing"]
