"""Turning what earlier releases stored into the present formats. Only loading calls these."""
