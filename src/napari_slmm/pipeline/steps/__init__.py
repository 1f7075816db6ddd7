"""The steps of unmixing, from the scan as it was read to the reviewed result."""
