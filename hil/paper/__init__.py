"""The paper's six figures: `tables` computes them, `plots` draws them, `figures` writes them.

`measured` makes two of them from runs on a bench.
"""

from hil.paper.figures import make_figures

__all__ = ["make_figures"]
