def review(*a): return {}
