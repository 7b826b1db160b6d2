"""Train one model across a network of nodes, with no central server and no rounds."""

from ._estimators import Classifier, Regressor
from ._local import run_peers
from ._model import Model, load
from ._native import __version__
from ._peer import Peer
from ._run import Result, run, sweep

__all__ = [
    "Classifier",
    "Model",
    "Peer",
    "Regressor",
    "Result",
    "__version__",
    "load",
    "run",
    "run_peers",
    "sweep",
]
