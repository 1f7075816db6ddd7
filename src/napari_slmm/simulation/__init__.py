"""Tracer kinetics and brain phantoms with known truth."""
