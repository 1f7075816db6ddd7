"""The MRI: where it lies on the scan, and which tissues its labels give."""
