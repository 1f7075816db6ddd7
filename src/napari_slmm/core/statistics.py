"""Confidence intervals of 95 %."""

Z95 = 1.96


def student_widening(freedom: float) -> float:
    """Student's factor over the normal one, for an SD from so few degrees of freedom."""
    from scipy.special import stdtrit

    return float(stdtrit(max(freedom, 2), 0.975)) / Z95
