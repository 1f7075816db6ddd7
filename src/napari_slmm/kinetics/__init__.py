"""Kinetic models, and the arterial input function that drives some of them."""
