"""The one path that widgets, the command line and scripts share."""
