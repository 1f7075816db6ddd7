"""A whole BIDS study: finding its scans, running them, and the group level."""
