"""Figures 3 to 9 of the paper, and three more. Curves come from `theory` and markers from `simulate`."""

from aloha_baselines.figures.drawing import FIGURES, draw_figures

__all__ = ["FIGURES", "draw_figures"]
