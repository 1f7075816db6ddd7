"""Confidence intervals of 95 %."""

Z95 = 1.96


UNEVEN = 0.02
"""A reconstruction converges unevenly, and puts one patch this far off against another, in a way
that no residual shows. OSEM did so on the simulated heads of development."""


def student_widening(freedom: float) -> float:
    """Student's factor over the normal one, for an SD from so few degrees of freedom."""
    from scipy.special import stdtrit

    return float(stdtrit(max(freedom, 2), 0.975)) / Z95
