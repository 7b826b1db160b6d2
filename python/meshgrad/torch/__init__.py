"""Train a PyTorch module across a network of nodes. Needs `pip install "meshgrad[torch]"`."""

from ._peer import Peer
from ._train import train

__all__ = ["Peer", "train"]
