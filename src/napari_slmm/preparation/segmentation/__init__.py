"""Segmenting a T1: its tissues and regions, and where it lies in MNI space."""
