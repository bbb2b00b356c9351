"""Callbacks for trainers. Each module needs its own framework; `sparse_sgld` needs none."""
