"""Partial volume correction: a TAC for each region, by the regional fit or the GTM."""
