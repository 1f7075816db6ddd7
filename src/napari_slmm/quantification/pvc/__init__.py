"""The methods of partial volume correction, as a quantification uses them."""
