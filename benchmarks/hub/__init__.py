"""Pretrained models from the hub, made sparse by `sample` and by other pruners."""
