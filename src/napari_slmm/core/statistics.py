"""Small pieces of statistics that several steps share."""


def student_widening(freedom: float) -> float:
    """Student's 95 % factor over the normal one, for an SD from so few degrees of freedom."""
    freedom = max(freedom, 2)
    return 1 + 1.2 / freedom + 2.2 / freedom**2
