"""Fills the tables of the README and the docs from the stored results."""

from sparse_sgld import atomic_write

from .pages import PAGES, filled

for page in PAGES:
    text = filled(page.read_text(encoding="utf-8"))
    with atomic_write(page) as file:
        file.write(text.encode())
